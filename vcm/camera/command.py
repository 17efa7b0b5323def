"""The `vcm-camera` command."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from vcm.camera.encoder import exported_camera
from vcm.codec.layers.base_coder import DEFAULT_VIEW
from vcm.system.commands import Parser, run_command
from vcm.system.files import refuse_overwriting, write_atomically

PROGRAM = "vcm-camera"


def _parser() -> Parser:
    parser = Parser(prog=PROGRAM, description="Code an image into a .vcm base for machines.", allow_abbrev=False)
    parser.add_argument("input", type=Path, metavar="IMAGE")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help="- for standard output")
    parser.add_argument("--quality", type=float, metavar="1..6", help="fractions work (default: 3)")
    parser.add_argument("--bpp", type=float, metavar="X", help="choose the quality that gives this rate")
    parser.add_argument("--view", type=int, default=DEFAULT_VIEW, metavar="PIXELS", help="the least long side to keep")
    box = ("X", "Y", "WIDTH", "HEIGHT")
    parser.add_argument("--region", type=float, nargs=4, action="append", metavar=box, help="what matters; repeatable")
    parser.add_argument("--sample-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="of deep samples")
    return parser


def _encode(arguments: Namespace) -> int:
    refuse_overwriting(arguments.input, arguments.output)
    options = {key: getattr(arguments, key) for key in ("quality", "bpp", "view", "sample_range")}
    write_atomically(arguments.output, exported_camera().encode(arguments.input, regions=arguments.region, **options))
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return run_command(PROGRAM, lambda: _encode(_parser().parse_args(argv)))
