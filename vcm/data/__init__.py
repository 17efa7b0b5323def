"""Readers for images, text files and labelled sets."""
