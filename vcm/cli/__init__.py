"""The `vcm` command. Each subcommand imports what it needs when it runs, so `--help` is instant."""

from collections.abc import Sequence
from importlib import import_module

from vcm.cli.parser import make_parser
from vcm.system.commands import run_command


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 on success, 1 on bad input and 2 on bad usage."""

    def work() -> int:
        arguments = make_parser().parse_args(argv)
        module, function = arguments.handler
        return int(getattr(import_module(f"vcm.cli.{module}"), function)(arguments) or 0)

    return run_command("vcm", work, "interrupted; an evaluation or a training resumes when run again")
