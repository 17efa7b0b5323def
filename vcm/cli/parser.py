"""The command line's arguments."""

import argparse

from vcm import __version__
from vcm.cli.arguments import measuring, streams, training
from vcm.system.commands import Parser


def make_parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="vcm", description="Code images once for machines and people, and measure rate against accuracy."
    )
    parser.add_argument("--version", action="version", version=f"vcm {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", title="commands")

    def command(name: str, module: str, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.set_defaults(handler=(module, name if name != "eval" else "evaluate"))
        added.add_argument("-q", "--quiet", action="store_true", help="show no progress")
        return added

    for group in (streams, measuring, training):
        group.add_commands(command)
    return parser
