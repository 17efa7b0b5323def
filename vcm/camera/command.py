"""The `vcm-camera` command."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from vcm.camera.encoder import encode, encode_clip
from vcm.codec.bitstream.headers import check_size
from vcm.core.errors import UsageError, VcmWarning
from vcm.core.types import Pixels, Size
from vcm.system.commands import Parser, path_argument, run_command, size_argument
from vcm.system.files import PIPE, is_device, refuse_overwriting, write_atomically
from vcm.system.recording import write_packets
from vcm.system.signals import Ending

PROGRAM = "vcm-camera"

_CLIP_FLAGS = ("fps", "intra_period", "frame_step")


def _parser() -> Parser:
    parser = Parser(prog=PROGRAM, description="Code an image or frames into a .vcm base.", allow_abbrev=False)
    parser.add_argument(
        "input", type=path_argument, metavar="IMAGE|-", help="with --size, a file or pipe of raw 8-bit RGB frames"
    )
    parser.add_argument(
        "-o", "--output", type=path_argument, required=True, metavar="FILE", help="- for standard output"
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
    clip.add_argument("--fps", metavar="RATE", help="default: 30")
    clip.add_argument("--intra-period", type=int, metavar="N", help="frames between entry points (default: 64)")
    clip.add_argument("--frame-step", type=int, metavar="N", help="code every Nth frame (default: 1)")
    return parser


def _raw_frames(path: Path, size: Size, ending: Ending) -> Iterator[Pixels]:
    check_size(size, UsageError)
    with open(sys.stdin.fileno() if path == PIPE else path, "rb", closefd=path != PIPE) as file:
        data = b""
        while not ending.is_asked() and len(data := file.read(3 * size.pixels)) == 3 * size.pixels:
            yield np.frombuffer(data, np.uint8).reshape(size.height, size.width, 3)
        if 0 < len(data) < 3 * size.pixels:
            warnings.warn(f"{path}: ends within a frame, which is left out; check --size", VcmWarning, stacklevel=1)


def _encode_frames(arguments: Namespace) -> None:
    if arguments.bpp or arguments.sample_range:
        raise UsageError("--bpp and --sample-range are for images")
    options = {
        key: value for key in ("quality", "view", *_CLIP_FLAGS) if (value := getattr(arguments, key)) is not None
    }
    frames = _raw_frames(arguments.input, Size(*arguments.size), ending := Ending())
    packets = encode_clip(frames, regions=arguments.region, **options)
    write_packets(arguments.output, packets, is_device(arguments.input), ending)


def _encode(arguments: Namespace) -> int:
    refuse_overwriting(arguments.input, arguments.output)
    if arguments.size:
        _encode_frames(arguments)
        return 0
    if arguments.input == PIPE or any(getattr(arguments, flag) is not None for flag in _CLIP_FLAGS):
        raise UsageError("frames are raw RGB, so they need --size")
    options = {key: getattr(arguments, key) for key in ("quality", "bpp", "view", "sample_range")}
    write_atomically(arguments.output, encode(arguments.input, regions=arguments.region, **options))
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return run_command(PROGRAM, lambda: _encode(_parser().parse_args(argv)))
