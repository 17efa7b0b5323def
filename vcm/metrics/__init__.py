"""Accuracy metrics, Pareto fronts and BD-rate."""
