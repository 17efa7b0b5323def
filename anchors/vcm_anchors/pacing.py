"""Giving a video anchor the intra period and the frame skipping that our own clips have."""

import struct
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Annotated, Any

from pydantic import Field

from vcm.codec.bitstream.clip_container import MAX_FRAME_STEP, MAX_INTRA_PERIOD
from vcm.core.interfaces import DecodedFrame
from vcm.core.types import Pixels, Point
from vcm.data.video.reader import Clip
from vcm_anchors.grid import GridCodec

IntraPeriod = Annotated[int, Field(ge=0, le=MAX_INTRA_PERIOD)]
FrameStep = Annotated[int, Field(ge=1, le=MAX_FRAME_STEP)]

_SKIPPING = struct.Struct(">cBI")
"""Comes first if frames are skipped: a byte that starts no bitstream, the step, and the last frame."""


def _shots(clip: Clip, numbers: Sequence[int]) -> Iterator[Callable[[], Pixels]]:
    wanted = set(numbers)
    return (shot for number, shot in enumerate(islice(clip.shots(), numbers[-1]), 1) if number in wanted)


class PacedCodec(GridCodec):
    """Each intra period is coded on its own, and the bitstreams are joined. A period of 0 leaves it to the encoder."""

    def _set_pacing(self, intra_period: int, frame_steps: Sequence[int]) -> None:
        self._intra_period, self._frame_steps = intra_period, frame_steps

    def _grid(self, scales: Sequence[int]) -> list[Point]:
        steps = [{"frame_step": step} for step in self._frame_steps] if self._frame_steps != (1,) else [{}]
        points = super()._grid(scales)
        return [{**point, **step} for step in steps for point in points]

    def _pacing_identity(self) -> dict[str, Any]:
        return {"intra_period": self._intra_period} if self._intra_period else {}

    @abstractmethod
    def _encode_period(self, clip: Clip, point: Point) -> bytes: ...

    @abstractmethod
    def _decode_frames(self, data: bytes) -> Iterable[Pixels]: ...

    def encode_clip(self, clip: Clip, point: Point) -> bytes:
        step, last = int(point.get("frame_step", 1)), clip.count()
        period = -(-(self._intra_period or last) // step) * step
        parts = [_SKIPPING.pack(b"\xff", step, last)] if step > 1 else []
        for first in range(1, last + 1, period):
            numbers = sorted({*range(first, min(first + period, last + 1), step), *[last] * (last < first + period)})
            some = replace(clip, rate=clip.rate / step, source=partial(_shots, clip, numbers), limit=None)
            parts.append(self._encode_period(some, point))
        return b"".join(parts)

    def decode_clip(self, data: bytes) -> Iterator[DecodedFrame]:
        _, step, last = _SKIPPING.unpack_from(data) if data[:1] == b"\xff" else (b"", 1, None)
        for count, pixels in enumerate(self._decode_frames(data[_SKIPPING.size :] if last else data)):
            yield DecodedFrame(min(1 + count * step, last or count + 1), pixels, step)

    @property
    def _has_short_periods(self) -> bool:
        """Of a single coded frame, which then show nothing of the configuration."""
        return 0 < self._intra_period <= max(self._frame_steps)
