"""Tracking by ByteTrack (Zhang et al., 2022), in the implementation and with the defaults of `supervision`."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vcm.core.interfaces import Tracker
from vcm.core.types import Prediction

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # It warns that OpenCV is missing, which tracking does not use.
    import supervision
    from supervision.tracker.byte_tracker.core import ByteTrack
    from supervision.tracker.byte_tracker.utils import IdCounter

_MIN_SCORE = 0.1
"""ByteTrack ignores anything lower."""
_MAX_MISSED = 10_000


class ByteTracker(Tracker):
    """Each class has its own tracker, so that no track changes its class."""

    def __init__(self, frame_rate: float) -> None:
        self._frame_rate, self._frames, self._ids = frame_rate, 0, IdCounter(start_id=1)
        self._by_class: dict[int, Any] = {}

    @classmethod
    def identity(cls) -> dict[str, Any]:
        return {"name": "ByteTrack", "supervision": supervision.__version__}

    def _new(self) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            tracker = ByteTrack(frame_rate=self._frame_rate)
        tracker.frame_id, tracker.external_id_counter = self._frames, self._ids
        return tracker

    def update(self, detections: Sequence[Prediction]) -> list[Prediction]:
        likely = [one for one in detections if one.score > _MIN_SCORE]
        tracked = []
        for category in sorted({*self._by_class, *(one.category_id for one in likely)}):
            tracker = self._by_class.pop(category, None) or self._new()
            own = [one for one in likely if one.category_id == category]
            boxes = np.array([one.bbox for one in own], np.float32).reshape(-1, 4)
            found = tracker.update_with_detections(
                supervision.Detections(
                    np.hstack([boxes[:, :2], boxes[:, :2] + boxes[:, 2:]]),
                    confidence=np.array([one.score for one in own], np.float32),
                    data={"row": np.arange(len(own))},
                )
            )
            rows = zip(found.data.get("row", []), found.tracker_id, strict=True)
            tracked += [replace(own[row], track_id=int(track)) for row, track in rows]
            if tracker.tracked_tracks or tracker.lost_tracks:
                self._by_class[category] = tracker
        self._frames += 1
        return sorted(tracked, key=lambda one: -one.score)

    def miss(self, frames: int) -> None:
        for _ in range(min(frames, _MAX_MISSED)):
            self.update([])
