"""Any external codec, given as an encode command and a decode command."""

import re
import shutil
import tempfile
from pathlib import Path
from typing import Any, Literal

from vcm.core.errors import UsageError, VcmError
from vcm.core.interfaces import Codec
from vcm.core.types import Pixels, Point
from vcm.data.images import read_image, write_image
from vcm.system.files import digest, read_bytes
from vcm.system.programs import run_program, split_command


def _words(command: str, role: str) -> list[str]:
    try:
        words = split_command(command)
    except ValueError as error:
        raise UsageError(f"command: {role}: {error}") from error
    if "{input}" not in command or "{output}" not in command:
        raise UsageError(f"command: {role} must contain {{input}} and {{output}}")
    return words


def _run(words: list[str], **values: object) -> None:
    """Values are put into words that are already split, and no shell runs, so they stay text."""
    run_program([re.sub(r"\{(\w+)\}", lambda match: str(values.get(match[1], match[0])), word) for word in words])
    if not Path(str(values["output"])).exists():
        raise VcmError(f"{words[0]}: wrote no output file")


class ExternalCommand(Codec):
    """`encode` turns the image `{input}` into the stream `{output}` at `{q}`. `decode` does the reverse."""

    def __init__(
        self,
        encode: str,
        decode: str,
        q: tuple[str, ...],
        image: Literal["png", "ppm", "bmp"] = "png",
        stream: str = "bin",
    ) -> None:
        self._encode, self._decode = _words(encode, "encode"), _words(decode, "decode")
        if "{q}" in decode:
            raise UsageError("command: decode cannot use {q}: a stream must decode from its bytes alone")
        if not stream.isalnum():
            raise UsageError("command: stream is the stream file's suffix, in letters and digits")
        self._values, self._image_name, self._stream_name = q, f"image.{image}", f"stream.{stream}"

    def points(self) -> list[Point]:
        return [{"q": value} for value in self._values]

    def identity(self) -> dict[str, Any]:
        """Includes the contents of every program and file that the commands name."""
        named = {word: shutil.which(word) or word for word in (*self._encode, *self._decode) if len(word) < 255}
        files = {word: digest(read_bytes(path)) for word, path in named.items() if Path(path).is_file()}
        return {
            "encode": self._encode,
            "decode": self._decode,
            "names": [self._image_name, self._stream_name],
            "files": files,
        }

    def encode(self, image: Pixels, point: Point) -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            source, stream = Path(folder, self._image_name), Path(folder, self._stream_name)
            write_image(source, image)
            _run(self._encode, input=source, output=stream, q=point["q"])
            return read_bytes(stream)

    def decode(self, data: bytes) -> Pixels:
        with tempfile.TemporaryDirectory() as folder:
            stream, decoded = Path(folder, self._stream_name), Path(folder, self._image_name)
            stream.write_bytes(data)
            _run(self._decode, input=stream, output=decoded)
            return read_image(decoded)
