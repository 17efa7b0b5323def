"""Arguments that several commands take."""

import argparse
from collections.abc import Callable

from vcm.system.commands import path_argument

AddCommand = Callable[[str, str, str], argparse.ArgumentParser]
"""Takes a command's name, the module of `vcm.cli` that runs it, and its summary."""


def add_output(parser: argparse.ArgumentParser, metavar: str, required: bool = True) -> None:
    parser.add_argument("-o", "--output", type=path_argument, required=required, metavar=metavar)


def add_sample_range(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--sample-range",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="the values of deep, signed or float samples that become black and white (default: from the samples)",
    )


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model", action="append", metavar="PATH", help="weights from `vcm train`: a file or a folder; repeatable"
    )
    parser.add_argument("--device", default="cpu", help="cpu or cuda (default: cpu)")
