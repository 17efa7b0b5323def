"""From each coded frame's detections to predictions for every frame: tracks, and the frames that were skipped."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from vcm.core.interfaces import Tracker
from vcm.core.registry import DEFAULT_TRACKER, lookup
from vcm.core.types import Prediction


class Detected(NamedTuple):
    number: int
    predictions: list[Prediction]
    step: int
    """The distance between coded frames. A longer gap is a loss, and is not filled."""


def _between(before: list[Prediction], after: list[Prediction], fraction: float) -> list[Prediction]:
    """A track at both ends moves in a straight line. Anything else comes from the nearer end."""
    nearer, further, share = (before, after, fraction) if fraction <= 0.5 else (after, before, 1 - fraction)
    ends = {one.track_id: one.bbox for one in further if one.track_id is not None}

    def moved(one: Prediction) -> Prediction:
        end = ends.get(one.track_id) if one.track_id is not None else None
        if not end or not one.bbox:
            return one
        return replace(one, bbox=[round(a + share * (b - a), 2) for a, b in zip(one.bbox, end, strict=True)])

    return [moved(one) for one in nearer]


def every_frame(detected: Iterable[Detected], task: str, rate: Fraction) -> Iterator[tuple[int, list[Prediction]]]:
    """Each frame's number and predictions, which carry their `frame`, and for tracking their `track_id`."""
    tracker: Tracker | None = None
    last: tuple[int, list[Prediction]] | None = None
    for number, predictions, step in detected:
        gap = number - last[0] if last else 0
        if task == "tracking":
            tracker = tracker or lookup("tracker", DEFAULT_TRACKER)(float(rate / step))
            tracker.miss(max(0, gap // step - 1))
            predictions = tracker.update(predictions)
        for skipped in range(1, gap if gap <= step else 0):
            assert last is not None
            filled = _between(last[1], predictions, skipped / gap)
            yield last[0] + skipped, [replace(one, frame=last[0] + skipped) for one in filled]
        yield number, [replace(one, frame=number) for one in predictions]
        last = number, predictions
