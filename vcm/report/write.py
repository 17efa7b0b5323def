"""Writing a report's files."""

import json
import os
import re
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import jinja2

from vcm.core.errors import UsageError
from vcm.data.configs import load_settings
from vcm.report.comparison import CONFIDENCE
from vcm.report.curve_files import mpeg_summary_csv, results_csv
from vcm.report.figures import render_figure
from vcm.report.merge import load_sections
from vcm.report.options import ReportOptions
from vcm.report.results import Results, point_label
from vcm.report.section import Section, make_section
from vcm.system.files import PathLike, refuse_overwriting, write_atomically

REPORT_FILE = "report.html"
SUMMARY_FILE = "summary.json"


def write_report(sources: Sequence[PathLike] | PathLike, output: PathLike, **options: Any) -> Path:
    """Make one report from evaluation folders and CSV files of curves, and give the path of its HTML file.

    The options are `anchor`, `method`, `accuracy_range` and `resamples`.
    """
    listed = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    if not listed:
        raise UsageError("name at least one evaluation folder or CSV file")
    sections = load_sections(listed)
    return write_sections(sections, Path(output), load_settings(ReportOptions, None, options), listed)


def write_sections(
    measured: list[Results], folder: Path, options: ReportOptions, inputs: Sequence[PathLike] = ()
) -> Path:
    sections = [make_section(results, options) for results in measured]
    files: dict[str, bytes | str] = {"results.csv": results_csv(measured), SUMMARY_FILE: _summary(sections)}

    def add(subfolder: str, title: str, contents: dict[str, bytes] | dict[str, str]) -> None:
        stem = f"{subfolder}/{re.sub(r'[^a-z0-9]+', '-', title.lower()).strip('-')[:80]}"
        while any(f"{stem}.{suffix}" in files for suffix in contents):
            stem += "-2"
        files.update({f"{stem}.{suffix}": content for suffix, content in contents.items()})

    for section in sections:
        for chart in section.charts:
            add("figures", f"{section.results.task}-{chart.metric}", render_figure(chart))
        for curve in section.results.curves:
            if curve.identity:
                add("mpeg", f"{section.results.task}-{curve.spec}", {"csv": mpeg_summary_csv(section.results, curve)})
    files[REPORT_FILE] = _html(sections, options)
    for name in files:
        for source in inputs:
            refuse_overwriting(source, folder / name)
    for name, content in files.items():
        write_atomically(folder / name, content)
    return folder / REPORT_FILE


def _summary(sections: Sequence[Section]) -> str:
    summary = [
        {
            "task": section.results.task,
            "dataset": section.results.dataset.name,
            "images": section.results.dataset.images,
            "model_labelled": section.results.dataset.model_labelled,
            "uncompressed": section.results.uncompressed and section.results.uncompressed.metrics,
            "warnings": section.warnings,
            "comparisons": [
                {**{key: value for key, value in asdict(one).items() if key != "result"}, **asdict(one.result)}
                for one in section.comparisons
            ],
        }
        for section in sections
    ]
    return json.dumps(summary, indent=1) + "\n"


def _html(sections: Sequence[Section], options: ReportOptions) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("vcm.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "point": point_label,
        "pretty": lambda value: json.dumps(value, indent=1, ensure_ascii=False),
    }
    charts = [[asdict(chart) for chart in section.charts] for section in sections]
    return environment.get_template("report.jinja").render(
        sections=sections, charts=charts, options=options, confidence=CONFIDENCE
    )
