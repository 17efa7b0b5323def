"""Whether fine-tuning paid, by the task's own measure on the held-out images."""

from typing import NamedTuple

import numpy as np

from vcm.metrics.bdrate import bd_rate
from vcm.report.comparison import CONFIDENCE, compare
from vcm.report.options import ReportOptions
from vcm.report.results import Results

_MOST_LOSS = 2.0
"""Points of the best score. A BD-rate covers only the scores that both curves reach, so it hides their loss."""


class Verdict(NamedTuple):
    saving: float | None
    """The percentage of the bits that is saved at an equal score, or None if the tuned weights are no better."""
    sentence: str


def verdict_on(results: Results) -> Verdict:
    """The first curve is the starting codec's, and the second the tuned one's."""
    metric, images = results.metrics[0], f"on the held-out {results.dataset.extent}"
    before, after = (curve.rate_points(metric) for curve in results.curves)
    change, lost = bd_rate(before, after).bd_rate, np.fmax.reduce(before)[1] - np.fmax.reduce(after)[1]
    if change is None or round(change) >= 0:
        return Verdict(None, f"Nothing was saved {images}")
    if lost > _MOST_LOSS:
        return Verdict(None, f"Nothing was saved {images} without losing {lost:.0f} points of the best score")
    found = compare(results, results.curves[0], ReportOptions())
    interval = next((one.interval for one in found if one.metric == metric), None)
    spread = f"{CONFIDENCE}% interval {-interval[1]:.0f} to {-interval[0]:.0f}%" if interval else "too few to be sure"
    return Verdict(-change, f"Tuning saved {-change:.0f}% of the bits at an equal score {images} ({spread})")
