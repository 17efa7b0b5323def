"""The `vcm-camera` command."""

import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from vcm.camera.encoder import encode, encode_clip, send
from vcm.codec.bitstream.headers import check_size
from vcm.core.errors import UsageError, VcmWarning
from vcm.core.types import Pixels, Size
from vcm.data.video.clip import DEFAULT_RATE
from vcm.system.commands import Parser, complain, path_argument, place_argument, run_command, size_argument
from vcm.system.files import PIPE, is_device, refuse_overwriting, write_atomically
from vcm.system.recording import write_packets
from vcm.system.signals import Ending

PROGRAM = "vcm-camera"

_UNSENT = "unsent.vcm"
_CLIP_FLAGS = ("fps", "intra_period", "frame_step")


def _parser() -> Parser:
    parser = Parser(prog=PROGRAM, description="Code an image or frames into a .vcm base.", allow_abbrev=False)
    parser.add_argument(
        "input", type=path_argument, metavar="IMAGE|-", help="with --size, a file or pipe of raw 8-bit RGB frames"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=place_argument,
        required=True,
        metavar="FILE|tcp://HOST:PORT",
        help="- for standard output",
    )
    parser.add_argument("--quality", type=float, metavar="1..6", help="fractions work (default: 5)")
    parser.add_argument("--bpp", type=float, metavar="X", help="choose the quality that gives this rate")
    parser.add_argument(
        "--view", type=int, metavar="PIXELS", help="the least long side to keep (default: the full size)"
    )
    box = ("X", "Y", "WIDTH", "HEIGHT")
    parser.add_argument("--region", type=float, nargs=4, action="append", metavar=box, help="what matters; repeatable")
    parser.add_argument("--sample-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="of deep samples")
    clip = parser.add_argument_group("frames")
    clip.add_argument("--size", type=size_argument, metavar="WxH")
    clip.add_argument("--fps", metavar="RATE", help="default: for a pipe, as the frames come; else 30")
    clip.add_argument("--intra-period", type=int, metavar="N", help="frames between entry points (default: 64)")
    clip.add_argument("--frame-step", type=int, metavar="N", help="code every Nth frame (default: 1)")
    server = parser.add_argument_group("a server", "Any but loopback needs its token in VCM_TOKEN.")
    server.add_argument("--name", help="of this camera, in rows and in the archive (default: the machine's)")
    server.add_argument("--certificate", type=path_argument, metavar="FILE.pem", help="trust this one: the server's")
    return parser


def _raw_frames(path: Path, size: Size, ending: Ending) -> Iterator[Pixels]:
    check_size(size, UsageError)
    with open(sys.stdin.fileno() if path == PIPE else path, "rb", closefd=path != PIPE) as file:
        data = b""
        while not ending.is_asked() and len(data := file.read(3 * size.pixels)) == 3 * size.pixels:
            yield np.frombuffer(data, np.uint8).reshape(size.height, size.width, 3)
        if 0 < len(data) < 3 * size.pixels:
            warnings.warn(f"{path}: ends within a frame, which is left out; check --size", VcmWarning, stacklevel=1)


def _send(arguments: Namespace, options: dict[str, Any]) -> bool:
    """Gives whether anything was lost."""
    has_lost = False

    def lose(message: str) -> None:
        nonlocal has_lost
        has_lost = True
        complain(message, PROGRAM)

    if not is_device(arguments.input):
        options.setdefault("fps", DEFAULT_RATE)
    with Ending() as ending:
        frames = _raw_frames(arguments.input, Size(*arguments.size), ending)
        options |= {"name": arguments.name, "certificate": arguments.certificate}
        send(frames, arguments.output, unsent=_UNSENT, stop=ending.is_asked, on_loss=lose, **options)
    return has_lost


def _encode_frames(arguments: Namespace) -> bool:
    if arguments.bpp or arguments.sample_range:
        raise UsageError("--bpp and --sample-range are for images")
    options = {
        key: value for key in ("quality", "view", *_CLIP_FLAGS) if (value := getattr(arguments, key)) is not None
    }
    options["regions"], is_live = arguments.region, is_device(arguments.input)
    if isinstance(arguments.output, str):
        return _send(arguments, options)
    frames = _raw_frames(arguments.input, Size(*arguments.size), ending := Ending())
    write_packets(arguments.output, encode_clip(frames, is_live=is_live, **options), is_live, ending)
    return False


def _encode(arguments: Namespace) -> int:
    is_sent = isinstance(arguments.output, str)
    if not is_sent:
        if re.fullmatch(r"[\w.-]*:\d+", str(arguments.output)):
            raise UsageError(f"{arguments.output}: a server's address begins with tcp://")
        refuse_overwriting(arguments.input, arguments.output)
        if arguments.name or arguments.certificate:
            raise UsageError("--name and --certificate are for a server, given as -o tcp://HOST:PORT")
    if arguments.size:
        return int(_encode_frames(arguments))
    if is_sent or arguments.input == PIPE or any(getattr(arguments, flag) is not None for flag in _CLIP_FLAGS):
        raise UsageError("frames are raw RGB, so they need --size")
    options = {key: getattr(arguments, key) for key in ("quality", "bpp", "view", "sample_range")}
    write_atomically(arguments.output, encode(arguments.input, regions=arguments.region, **options))
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return run_command(PROGRAM, lambda: _encode(_parser().parse_args(argv)))
