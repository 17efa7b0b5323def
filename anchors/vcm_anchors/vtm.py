"""The VTM anchor: the user's own build of VVC's reference software, on MPEG VCM's grid."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import av

from vcm.codec.vvc import planes_at_scale
from vcm.codec.yuv import decode_picture, frame_to_rgb
from vcm.errors import VcmError
from vcm.files import digest, read_bytes
from vcm.interfaces import Codec
from vcm.programs import run_program
from vcm.types import Pixels, Point
from vcm_anchors.grid import CONVERSION, QPS, SCALES, Qp, Scale, grid_points

_OPTIONS = (
    "-fr",
    "1",
    "-f",
    "1",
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


class Vtm(Codec):
    """`cfg` is VTM's `encoder_intra_vtm.cfg`. Without a `decoder`, the bitstream is decoded in process."""

    def __init__(
        self,
        cfg: Path,
        encoder: str = "EncoderApp",
        decoder: str | None = None,
        qp: tuple[Qp, ...] = QPS,
        scale: tuple[Scale, ...] = SCALES,
    ) -> None:
        self._cfg, self._encoder, self._decoder = cfg.resolve(), _program(encoder), decoder and _program(decoder)
        self._points = grid_points(scale, qp)

    def points(self) -> list[Point]:
        return self._points

    def identity(self) -> dict[str, Any]:
        files = {"cfg": str(self._cfg), "encoder": self._encoder, "decoder": self._decoder}
        return {
            **{name: digest(read_bytes(path)) for name, path in files.items() if path},
            "options": " ".join(_OPTIONS),
            **CONVERSION,
        }

    def encode(self, image: Pixels, point: Point) -> bytes:
        planes, size = planes_at_scale(image, int(point["scale"]))
        with tempfile.TemporaryDirectory() as folder:
            source, stream = Path(folder, "source.yuv"), Path(folder, "stream.bin")
            source.write_bytes(planes)
            files = ("-c", str(self._cfg), "-i", str(source), "-b", str(stream), "-o", str(Path(folder, "decoded.yuv")))
            run_program(
                [
                    self._encoder,
                    *files,
                    "-wdt",
                    str(size.width),
                    "-hgt",
                    str(size.height),
                    "-q",
                    str(point["qp"]),
                    *_OPTIONS,
                ]
            )
            return read_bytes(stream)

    def decode(self, data: bytes) -> Pixels:
        if not self._decoder:
            return decode_picture(data, "vvc")
        with tempfile.TemporaryDirectory() as folder:
            stream, decoded = Path(folder, "stream.bin"), Path(folder, "decoded.y4m")
            stream.write_bytes(data)
            run_program([self._decoder, "-b", str(stream), "-o", str(decoded)])
            try:
                with av.open(decoded) as container:
                    return frame_to_rgb(next(container.decode(video=0)))
            except av.FFmpegError as error:
                raise VcmError(f"{self._decoder}: wrote no Y4M; leave decoder= out to decode in process") from error
