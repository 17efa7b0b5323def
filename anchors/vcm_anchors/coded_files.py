"""Images and recordings that were coded before, by anything, as points of a curve."""

import io
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any

import av
import PIL

import vcm
from vcm.codec.bitstream.headers import IMAGE_MAGIC
from vcm.core.errors import VcmError, naming
from vcm.core.interfaces import DecodedFrame, StoredCodec
from vcm.core.types import Pixels, Point
from vcm.data.images import list_images, read_image
from vcm.data.video.detect import is_video, list_videos
from vcm.data.video.reader import open_clip
from vcm.system.files import list_files, read_bytes
from vcm_anchors.named_files import short_names

_OWN = "own"


def _by_stem(folder: Path) -> dict[str, list[Path]]:
    """So `a.jpg` and `a.png.jpg` may both stand for `a.png`."""
    files = {*list_images(folder, True), *list_videos(folder, True), *list_files(folder, frozenset({".vcm"}), True)}
    found = defaultdict(list)
    for file in sorted(files):
        found[file.stem].append(file)
    return found


def _shared_folders(first: PurePath, second: PurePath) -> int:
    pairs = zip(first.parent.parts[::-1], second.parent.parts[::-1], strict=False)
    return next(
        (n for n, (one, other) in enumerate(pairs) if one != other), min(len(first.parts), len(second.parts)) - 1
    )


def _without_sound(path: Path) -> bytes:
    """A recording's other tracks are no part of the picture's rate."""
    with av.open(path) as source:
        if len(source.streams) == 1:
            return read_bytes(path)
        with av.open(buffer := io.BytesIO(), "w", "matroska", container_options={"fflags": "bitexact"}) as copy:
            track = copy.add_stream_from_template(source.streams.video[0])
            for packet in source.demux(source.streams.video[0]):
                if packet.size:
                    packet.stream = track
                    copy.mux(packet)
    return buffer.getvalue()


@contextmanager
def _as_file(data: bytes) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "coded")).write_bytes(data)
        try:
            yield path
        except VcmError as error:
            raise VcmError(str(error).replace(str(path), "its coded file")) from error


class CodedFiles(StoredCodec):
    """`name` is folders or recordings, joined by `+`, each of which is a point. Without it, the set's own files are."""

    def __init__(self, name: str = "") -> None:
        self._places = short_names(name) if name else {}
        self._files = {point: _by_stem(place) for point, place in self._places.items() if place.is_dir()}

    def points(self) -> list[Point]:
        return [{"files": name} for name in self._places or [_OWN]]

    def identity(self) -> dict[str, Any]:
        return {"pillow": PIL.__version__, "pyav": av.__version__}

    def clip_identity(self) -> dict[str, Any]:
        return self.identity()

    def _file(self, name: PurePath, point: str) -> Path:
        if point not in self._files:
            return self._places[point]
        found = self._files[point].get(name.name) or self._files[point].get(name.stem)
        if not found:
            raise VcmError(f"{self._places[point]} has no coded file called {name.stem}")
        closest = max(_shared_folders(file, name) for file in found)
        first, *others = (file for file in found if _shared_folders(file, name) == closest)
        if others:
            raise VcmError(f"both {first} and {others[0]} could stand for {name}; keep each point in its own folder")
        return first

    def check(self, names: Sequence[str]) -> None:
        for point in self._places:
            owners: dict[Path, str] = {}
            for name in names:
                if (owner := owners.setdefault(file := self._file(PurePath(name), point), name)) != name:
                    raise VcmError(
                        f"{file} cannot stand for both {owner} and {name}; give a folder with a file for each"
                    )

    def stored(self, name: str, source: Path, point: Point) -> bytes:
        path = self._file(PurePath(name), str(point["files"])) if self._places else source
        with naming(path):
            return _without_sound(path) if path.suffix != ".vcm" and is_video(path) else read_bytes(path)

    def decode(self, data: bytes) -> Pixels:
        return self.decode_with(data, read_image)

    def decode_with(self, data: bytes, read: Callable[[Path], Pixels]) -> Pixels:
        if data.startswith(IMAGE_MAGIC):
            return vcm.decode(data).pixels
        with _as_file(data) as path:
            return read(path)

    def decode_clip(self, data: bytes) -> Iterator[DecodedFrame]:
        with _as_file(data) as path:
            yield from (DecodedFrame(number, frame) for number, frame in enumerate(open_clip(path).frames(), 1))
