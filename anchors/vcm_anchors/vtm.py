"""The VTM anchor: the user's own build of VVC's reference software, on MPEG VCM's grid."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import av
import numpy as np

from vcm.codec.bitstream.clip_container import DEFAULT_INTRA_PERIOD
from vcm.codec.layers.vvc.clips import Configuration, checked_pictures, decode_sequence, random_access_period
from vcm.codec.layers.vvc.pictures import coded_size, planes_at_scale
from vcm.codec.layers.vvc.yuv import decode_picture, frame_to_rgb, picture_size
from vcm.core.errors import VcmError
from vcm.core.types import Pixels, Point, Size
from vcm.data.images import size_of
from vcm.data.video.reader import Clip
from vcm.system.files import digest, read_bytes
from vcm.system.programs import run_program
from vcm_anchors.grid import CONVERSION, QPS, SCALES, Qp, Scale
from vcm_anchors.pacing import FrameStep, IntraPeriod, PacedCodec

_OPTIONS = (
    "--ConformanceWindowMode=1",
    "--InputBitDepth=10",
    "--InternalBitDepth=10",
    "--InputChromaFormat=420",
    "--TemporalSubsampleRatio=1",
)


def _program(name: str) -> str:
    found = shutil.which(name)
    if found is None:
        raise VcmError(f"{name}: no such program; build VTM and give encoder=PATH and decoder=PATH in the spec")
    return found


class Vtm(PacedCodec):
    """`cfg` is VTM's `encoder_intra_vtm.cfg`, or for clips the file of the stated `configuration`.

    Clips, and images without a `decoder`, are decoded in process.
    """

    def __init__(
        self,
        cfg: Path,
        encoder: str = "EncoderApp",
        decoder: str | None = None,
        qp: tuple[Qp, ...] = QPS,
        scale: tuple[Scale, ...] = SCALES,
        configuration: Configuration = "low-delay",
        intra_period: IntraPeriod = DEFAULT_INTRA_PERIOD,
        frame_step: tuple[FrameStep, ...] = (1,),
    ) -> None:
        self._configuration = configuration
        self._cfg, self._encoder, self._decoder = cfg.resolve(), _program(encoder), decoder and _program(decoder)
        self._set_grid(scale, qp)
        self._set_pacing(0 if configuration == "all-intra" else intra_period, frame_step)

    def identity(self) -> dict[str, Any]:
        files = {"cfg": str(self._cfg), "encoder": self._encoder, "decoder": self._decoder}
        return {
            **{name: digest(read_bytes(path)) for name, path in files.items() if path},
            "options": " ".join(_OPTIONS),
            **CONVERSION,
        }

    def encode(self, image: Pixels, point: Point) -> bytes:
        return self._encode([image], size_of(image), point, ["--FrameRate=1"])

    def _encode(self, frames: Iterable[Pixels], source: Size, point: Point, options: list[str]) -> bytes:
        scale, count = int(point["scale"]), 0
        size = coded_size(source, scale)
        with tempfile.TemporaryDirectory() as folder:
            raw, stream = Path(folder, "source.yuv"), Path(folder, "stream.bin")
            with raw.open("wb") as file:
                for frame in frames:
                    file.write(planes_at_scale(frame, scale)[0])
                    count += 1
            values = {"-c": self._cfg, "-i": raw, "-b": stream, "-o": Path(folder, "decoded.yuv"), "-q": point["qp"]}
            values |= {"-wdt": size.width, "-hgt": size.height, "-f": count}
            run_program([self._encoder, *(str(word) for pair in values.items() for word in pair), *options, *_OPTIONS])
            return read_bytes(stream)

    def clip_identity(self) -> dict[str, Any]:
        return {**self.identity(), "configuration": self._configuration, **self._pacing_identity()}

    def _encode_period(self, clip: Clip, point: Point) -> bytes:
        options = [f"--FrameRate={max(1, round(clip.rate))}"]
        if self._configuration == "random-access":
            options.append(f"--IntraPeriod={-1 if self._intra_period else random_access_period(clip.rate)}")
        return self._encode(clip.frames(), clip.size, point, options)

    def _decode_frames(self, data: bytes) -> Iterator[Pixels]:
        return checked_pictures(decode_sequence(data), self._configuration, self._has_short_periods)

    def decode(self, data: bytes) -> Pixels:
        if not self._decoder:
            return decode_picture(data, "vvc")
        with tempfile.TemporaryDirectory() as folder:
            stream, decoded = Path(folder, "stream.bin"), Path(folder, "decoded.yuv")
            stream.write_bytes(data)
            # Raw planes, since VTM 12 cannot write Y4M.
            run_program([self._decoder, "-b", str(stream), "-o", str(decoded), "-d", "10"])
            planes, size = read_bytes(decoded), picture_size(data, "vvc")
        if len(planes) != 3 * size.pixels:
            raise VcmError(f"{self._decoder}: wrote {len(planes)} bytes, which is not one 10-bit {size} picture")
        rows = np.frombuffer(planes, "<u2").reshape(-1, size.width)
        return frame_to_rgb(av.VideoFrame.from_ndarray(rows, "yuv420p10le"))
