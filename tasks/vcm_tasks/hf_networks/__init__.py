"""Classifiers, detectors and segmenters of Hugging Face Transformers."""
