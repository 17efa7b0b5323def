"""The commands that measure: eval, report, demo and bench."""

import json
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import vcm
from vcm.cli.messages import describe_bd_rate, given
from vcm.core.errors import UsageError
from vcm.data.configs import load_settings
from vcm.evaluation.config import EvalConfig
from vcm.report.comparison import UNSCALED
from vcm.report.labels import metric_name
from vcm.report.options import ReportOptions
from vcm.system.commands import complain


def _cheapest_table(targets: list[dict[str, Any]], labels: dict[str, str]) -> Iterator[str]:
    rows = [["", *(target["title"] for target in targets)]]
    for spec, label in labels.items():
        rows.append(
            [label, *(one["cost"] if (one := target["cheapest"][spec]) else "not reached" for target in targets)]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for label, *cells in rows:
        yield "   ".join([f"    {label:<{widths[0]}}", *map(str.rjust, cells, widths[1:])])


def _summary_lines(section: dict[str, Any]) -> Iterator[str]:
    task, labels = section["task"], section["labels"]
    scores = [
        f"{metric_name(task, metric)} {value:.4g}"
        for metric, value in (section["uncompressed"] or {}).items()
        if value is not None
    ]
    network = f" by {section['network_label']}" if section["network"] else ""
    yield f"{task} on {section['dataset']}{network}" + (f" (uncompressed: {', '.join(scores)})" if scores else "")
    if section["answer"] and not section["targets"]:
        yield f"  note: {section['answer']}"
    elif section["answer"]:
        yield f"  {section['answer']}"
        yield from _cheapest_table(section["targets"], labels)
    for one in section["comparisons"]:
        if one["interval"] and one["headline"]:
            pair = f"{labels[one['test']]} against {labels[one['anchor']]}"
            pair += f" at {one['against']}" if one["against"] == UNSCALED else ""
            yield (
                f"  {pair}, {metric_name(task, one['metric'])}: {describe_bd_rate(one)}"
                + ", no clear winner" * one["draw"]
            )
    yield from (f"  {sentence}" for sentence in section["without_bd_rate"])


def print_summary(folder: Path) -> None:
    """The headline of each section of a report that was just written. What sections share is said once."""
    said = set()
    for section in json.loads((folder / "summary.json").read_text()):
        lines = list(_summary_lines(section))
        shared = [f"  found {section['found']}"] * bool(section["found"])
        shared += [f"  note: {warning}" for warning in section["warnings"]]
        print(*lines, *(line for line in shared if line not in said), sep="\n")
        said.update(shared)
    print(f"report: {folder / 'report.html'}")


def evaluate(arguments: Namespace) -> bool:
    settings = given(arguments, EvalConfig.model_fields)
    flags = {"task": "--task", "data": "--data", "codecs": "--codec", "output": "-o"}
    if arguments.config is None and (missing := [flag for key, flag in flags.items() if key not in settings]):
        raise UsageError(f"eval needs a config, or {' and '.join(missing)}")
    config = load_settings(EvalConfig, arguments.config, settings)
    results = vcm.evaluate(progress=not arguments.quiet, **config.model_dump())
    print_summary(config.output)
    problems = [message for one in results.by_network for message in (*one.dataset.unreadable, *one.failures)]
    for message in dict.fromkeys(problems):
        complain(message)
    return bool(problems)


def report(arguments: Namespace) -> None:
    vcm.write_report(arguments.sources, arguments.output, **given(arguments, ReportOptions.model_fields))
    print_summary(arguments.output)


def demo(arguments: Namespace) -> None:
    vcm.run_demo(arguments.output, progress=not arguments.quiet)
    print_summary(arguments.output)


def bench(arguments: Namespace) -> None:
    only, model = arguments.only.split(",") if arguments.only else None, vcm.Model(arguments.model)
    rows = vcm.bench(only, **given(arguments, ("photos", "clip", "network")), progress=not arguments.quiet, model=model)
    print(
        json.dumps([{**asdict(row), "ratio": row.ratio} for row in rows], indent=1)
        if arguments.json
        else "\n".join(map(str, rows))
    )


def drift(arguments: Namespace) -> None:
    settings = given(arguments, ("data", "codec", "network", "intra_period", "frames", "workers"))
    rows = vcm.drift(progress=not arguments.quiet, **settings)
    print(json.dumps(list(map(asdict, rows)), indent=1) if arguments.json else "\n".join(map(str, rows)))
