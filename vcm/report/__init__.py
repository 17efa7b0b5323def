"""HTML, SVG, PDF, CSV and JSON reports from evaluation results."""
