"""Sequences of VVC pictures through VVenC. Serves the video anchors and a clip's picture layer."""

import io
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from fractions import Fraction
from functools import partial
from itertools import islice
from typing import Literal, NamedTuple

import av
from av.video.frame import PictureType

from vcm.codec.layers.vvc.pictures import (
    INTRA_PARAMETERS,
    RETRIES,
    VvencEncoder,
    bitstream_of,
    coded_size,
    is_overflow,
    planes_at_scale,
)
from vcm.codec.layers.vvc.yuv import frame_to_rgb, open_decoder
from vcm.core.errors import VcmError
from vcm.core.types import Pixels, Size
from vcm.system.programs import FedProgram

Configuration = Literal["low-delay", "random-access", "all-intra"]

# Newer builds of VVenC have no luma mapping, and refuse its parameter.
_LMCS = "LMCSUpdateCtrl=2"
# The coding structure of VVenC's own low-delay configuration. It allows no intra picture after the first,
# which is three QPs finer here and not one: that saves about 4% under a fixed camera, and costs less in a pan.
_LOW_DELAY = (
    "IntraPeriod=-1:DecodingRefreshType=none:GOPSize=8:STA=0:POC0IDR=1:IntraQPOffset=-3:PicReordering=0:"
    f"MCTFFutureReference=0:{_LMCS}:NumRefPics=0:NumRefPicsSCC=0:SearchRange=64"
)
PARAMETERS = {"low-delay": _LOW_DELAY, "random-access": "IntraPeriod={period}", "all-intra": INTRA_PARAMETERS}
CLOSED_PERIOD = "IntraPeriod=-1:POC0IDR=1"
"""One intra picture first, then hierarchical prediction."""

_SHORTEST_REORDERED = 8
_MOST_KEPT_BYTES = 2**30


def random_access_period(rate: Fraction) -> int:
    """About a second, in whole groups of 32 pictures, as in JVET's test conditions."""
    return 32 * max(1, round(rate / 32))


def _count_pictures(data: bytes) -> int:
    with open_decoder("vvc", None) as context:
        return len([*context.parse(data), *context.parse(None)]) if data else 0


class SequenceEncoder(ExitStack):
    """Frames go to the encoder as they come. Leaving the `with` block stops it.

    If a picture overflows FFmpeg's buffer, the sequence is coded again with more room, and so it is if FFmpeg stops
    early. Its frames then come from `replay`, or else from a temporary file, which keeps them for as long as they fit.
    """

    def __init__(
        self,
        vvenc: VvencEncoder,
        source: Size,
        rate: Fraction,
        qp: int,
        parameters: str,
        scale: int = 100,
        replay: Callable[[], Iterable[Pixels]] | None = None,
    ) -> None:
        super().__init__()
        parameters = parameters.format(period=random_access_period(rate))
        if _LMCS in parameters and not vvenc.takes(_LMCS):
            parameters = parameters.replace(f":{_LMCS}", "")
        self._command = partial(vvenc.command, coded_size(source, scale), qp, rate=rate)
        self._parameters, self._roomy = parameters, False
        self._scale, self._replay, self._count, self._has_frames = scale, replay, 0, True
        self._kept = self.enter_context(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
        self._program = self.enter_context(FedProgram(self._command(parameters)))

    def add(self, frame: Pixels) -> None:
        planes = planes_at_scale(frame, self._scale)[0]
        self._count += 1
        if self._has_frames and not self._replay:
            self._keep(planes)
        try:
            self._program.feed(planes)
        except VcmError as error:
            self._retry(error)

    def _output(self, again: bool) -> bytes:
        try:
            if again:
                self._start_again()
            return bitstream_of(self._program.finish())
        except VcmError as error:
            self._retry(error)
        return bitstream_of(self._program.finish())

    def finish(self) -> bytes:
        data = self._output(again=False)
        for more in RETRIES:
            if not self._has_frames or _count_pictures(data) >= self._count:
                break
            self._parameters += more
            data = self._output(again=True)
        if (count := _count_pictures(data)) < self._count:
            raise VcmError(f"VVenC stopped after {count} of {self._count} frames")
        return data

    def _keep(self, planes: bytes) -> None:
        with suppress(OSError):
            if self._kept.tell() < _MOST_KEPT_BYTES and self._kept.write(planes) == len(planes):
                return
        self._has_frames = False
        self._kept.close()

    def _retry(self, error: VcmError) -> None:
        if self._roomy or not (self._has_frames and is_overflow(error)):
            raise error
        self._roomy = True
        self._start_again()

    def _start_again(self) -> None:
        self._program = self.enter_context(FedProgram(self._command(self._parameters, roomy=self._roomy)))
        if self._replay:
            for frame in islice(self._replay(), self._count):
                self._program.feed(planes_at_scale(frame, self._scale)[0])
        else:
            self._kept.seek(0)
            while planes := self._kept.read(2**20):
                self._program.feed(planes)


class CodedPicture(NamedTuple):
    frame: av.VideoFrame
    position: int
    """In the bitstream."""

    @property
    def is_intra(self) -> bool:
        return self.frame.pict_type == PictureType.I


def _temporal_units(data: bytes) -> list[av.Packet]:
    """Of a raw AV1 bitstream, which FFmpeg's parser does not split."""
    with av.open(io.BytesIO(data), "r", format="obu") as container:
        return [av.Packet(bytes(packet)) for packet in container.demux() if packet.size]


def decode_sequence(data: bytes, max_pixels: int | None = None, decoder: str = "vvc") -> Iterator[CodedPicture]:
    """The pictures in display order, decoded on one thread."""
    with open_decoder(decoder, max_pixels) as context:
        packets = _temporal_units(data) if decoder == "libdav1d" else [*context.parse(data), *context.parse(None)]
        for position, packet in enumerate([*packets, None]):
            if packet is not None:
                packet.pts = position
            yield from (CodedPicture(frame, frame.pts or 0) for frame in context.decode(packet))


def checked_pictures(
    pictures: Iterable[CodedPicture], configuration: Configuration, may_be_all_intra: bool = False
) -> Iterator[Pixels]:
    """The pictures as RGB. Fails if their types and order are not those of the configuration."""
    count, intra, reordered = 0, 0, False
    for picture in pictures:
        reordered |= picture.position != count
        count, intra = count + 1, intra + picture.is_intra
        yield frame_to_rgb(picture.frame)
    fits = {
        "all-intra": intra == count,
        "low-delay": not reordered and (intra < count or count == 1 or may_be_all_intra),
        "random-access": reordered or count < _SHORTEST_REORDERED or may_be_all_intra,
    }
    if not fits[configuration]:
        order = "reordered" if reordered else "in display order"
        raise VcmError(f"the bitstream is not {configuration}: {intra} of its {count} pictures are intra, {order}")
