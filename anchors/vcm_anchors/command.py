"""Any external codec, given as an encode command and a decode command."""

import json
import os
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
    """`encode` turns the image `{input}` into the stream `{output}` at `{q}`. `decode` does the reverse.

    Arguments may hold keys, so reports show none of them. `name` tells two commands apart there.
    """

    def __init__(
        self,
        encode: str,
        decode: str,
        q: tuple[str, ...],
        image: Literal["png", "ppm", "bmp"] = "png",
        stream: str = "bin",
        name: str = "",
    ) -> None:
        self._encode, self._decode = _words(encode, "encode"), _words(decode, "decode")
        if len(name.split()) > 1:
            raise UsageError("command: a name is one word, as in command:mine,encode=...")
        if "{q}" in decode:
            raise UsageError("command: decode cannot use {q}: a stream must decode from its bytes alone")
        if not stream.isalnum():
            raise UsageError("command: stream is the stream file's suffix, in letters and digits")
        self._values, self._image_name, self._stream_name = q, f"image.{image}", f"stream.{stream}"

    def points(self) -> list[Point]:
        return [{"q": value} for value in self._values]

    def identity(self) -> dict[str, Any]:
        """One digest of the commands, and of the contents of every program and file that they name."""
        words = [*self._encode, *self._decode]
        named = [shutil.which(word) or word for word in words] + [word.partition("=")[2] for word in words]
        files = [digest(read_bytes(path)) for path in named if os.path.isfile(path)]
        commands = json.dumps([self._encode, self._decode, files])
        return {"commands": digest(commands.encode()), "names": [self._image_name, self._stream_name]}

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
