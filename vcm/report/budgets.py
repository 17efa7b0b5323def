"""The rate at which each curve comes within 1 and 2 points of uncompressed, interpolated, with its interval."""

import math
from dataclasses import dataclass

import numpy as np

from vcm.metrics.bdrate import pareto_front, rate_at
from vcm.report.comparison import CONFIDENCE, Resampled
from vcm.report.results import Curve, Results
from vcm.report.verdict import Verdict, losses, rounded

_LOSSES = (1, 2)


@dataclass(frozen=True)
class Budget:
    """Rates are in the report's unit, or kbit/s for clips. None stands for a rate beyond the curve's points."""

    spec: str
    loss: float
    rate: float | None
    interval: tuple[float | None, float | None] | None
    text: str
    """The rate, or the end of the curve beyond which it lies."""
    interval_text: str


def unit_of(results: Results) -> str:
    return "kbit/s" if results.dataset.frames else results.rate_unit


def _budget(results: Results, curve: Curve, loss: float, whole: float, resampled: Resampled) -> Budget:
    metric, first = results.metrics[0], curve.points[0]
    points, unit = curve.rate_points(metric), first.kbps / first.bpp if first.kbps else 1
    front = [points[index][0] * unit for index in pareto_front(points)] or [math.nan]
    most = max(rate for rate, _ in points) * unit

    def shown(rate: float) -> str:
        return f"≤{rounded(front[0])}" if rate == 0 else f">{rounded(most)}" if rate == math.inf else rounded(rate)

    def known(rate: float) -> float | None:
        return rate if 0 < rate < math.inf else None

    rate, own = rate_at(points, whole - loss) * unit, resampled.curves.get(curve.spec)
    text = "not reached" if rate == math.inf else shown(rate)
    if not own or metric not in own or resampled.uncompressed is None:
        return Budget(curve.spec, loss, known(rate), None, text, "")
    pairs = zip(own[metric].tolist(), resampled.uncompressed - loss, strict=True)
    rates = [rate_at(one, goal) * unit for one, goal in pairs]
    low, high = np.percentile(rates, [50 - CONFIDENCE / 2, 50 + CONFIDENCE / 2], method="nearest").tolist()
    span = "" if low == high else f"{shown(low)} to {shown(high)}"
    return Budget(curve.spec, loss, known(rate), (known(low), known(high)), text, span)


def budgets(results: Results, verdict: Verdict | None, resampled: Resampled) -> dict[str, list[Budget]]:
    """By spec. Each resample has its own uncompressed score, so what a curve shares with that cancels."""
    whole = results.uncompressed and results.uncompressed.metrics.get(results.metrics[0])
    if not (whole and verdict and verdict.targets):
        return {}
    wanted = [loss for loss in losses(results, _LOSSES) if loss < whole]
    return {
        curve.spec: [_budget(results, curve, loss, whole, resampled) for loss in wanted]
        for curve in results.shown_curves
        if wanted
    }
