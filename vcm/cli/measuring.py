"""The commands that measure: eval, report, demo and bench."""

import json
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

import vcm
from vcm.cli.messages import complain, describe_bd_rate, given
from vcm.core.errors import UsageError
from vcm.evaluation.config import EvalConfig
from vcm.report.options import ReportOptions


def print_summary(folder: Path) -> None:
    """The headline of each section of a report that was just written."""
    for section in json.loads((folder / "summary.json").read_text()):
        scores = ", ".join(
            f"{name} {value:.4g}" for name, value in (section["uncompressed"] or {}).items() if value is not None
        )
        print(f"{section['task']} on {section['dataset']}" + (f" (uncompressed: {scores})" if scores else ""))
        for one in section["comparisons"]:
            if one["against"] == "Pareto front" and one["metric"] == section["comparisons"][0]["metric"]:
                print(f"  {one['test']} against {one['anchor']}, {one['metric']}: {describe_bd_rate(one)}")
        for warning in section["warnings"]:
            print(f"  note: {warning}")
    print(f"report: {folder / 'report.html'}")


def evaluate(arguments: Namespace) -> bool:
    settings = given(arguments, EvalConfig.model_fields)
    flags = {"task": "--task", "data": "--data", "codecs": "--codec", "output": "-o"}
    if arguments.config is None and (missing := [flag for key, flag in flags.items() if key not in settings]):
        raise UsageError(f"eval needs a config, or {' and '.join(missing)}")
    results = vcm.evaluate(arguments.config, progress=not arguments.quiet, **settings)
    print_summary(Path(results.settings["output"]))
    for message in results.dataset.unreadable:
        complain(message)
    return bool(results.dataset.unreadable)


def report(arguments: Namespace) -> None:
    vcm.write_report(arguments.sources, arguments.output, **given(arguments, ReportOptions.model_fields))
    print_summary(arguments.output)


def demo(arguments: Namespace) -> None:
    vcm.run_demo(arguments.output, progress=not arguments.quiet)
    print_summary(arguments.output)


def bench(arguments: Namespace) -> None:
    rows = vcm.bench(
        arguments.only.split(",") if arguments.only else None, clip=arguments.clip, progress=not arguments.quiet
    )
    print(
        json.dumps([{**asdict(row), "ratio": row.ratio} for row in rows], indent=1)
        if arguments.json
        else "\n".join(map(str, rows))
    )
