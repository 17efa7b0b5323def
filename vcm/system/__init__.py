"""Files, subprocesses, weights from outside, progress and versions."""
