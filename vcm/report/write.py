"""Writing a report's files."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import jinja2

from vcm.core.errors import UsageError, VcmError
from vcm.data.configs import load_settings
from vcm.data.text import read_yaml
from vcm.report.budgets import unit_of
from vcm.report.comparison import CONFIDENCE, choose_anchor
from vcm.report.curve_files import mpeg_summary_csv, results_csv
from vcm.report.figures import render_figure
from vcm.report.folder import REPORT_FILE, SUMMARY_FILE, TABLE_FILE, ResultsFolder, file_stem
from vcm.report.labels import network_labels
from vcm.report.merge import load_sections
from vcm.report.options import ReportOptions
from vcm.report.parts import with_parts_joined
from vcm.report.results import Example, Results, point_label
from vcm.report.section import Section, make_section
from vcm.report.tables import as_latex, as_markdown, clip_cells, make_tables
from vcm.system.files import PathLike, refuse_overwriting


def write_report(sources: Sequence[PathLike] | PathLike, output: PathLike, **options: Any) -> Path:
    """Make one report from stored results, without measuring again.

    Args:
        sources: Evaluations' folders and CSV files of curves. An evaluation's YAML config stands for its `output`
            and `include` folders and its options.
        output: The folder to write into.
        **options: `anchor`, `method`, `accuracy_range`, `resamples` and `join`, as for `evaluate`.

    Returns:
        The path of the HTML file.

    Example:
        >>> vcm.write_report(["runs/main", "paper.csv"], "report", anchor="vvc")
    """
    listed: list[PathLike] = []
    for source in [sources] if isinstance(sources, str | os.PathLike) else sources:
        folders, own = _of_config(source) if Path(source).suffix.lower() in (".yaml", ".yml") else ([source], {})
        listed, options = [*listed, *folders], own | options
    if not listed:
        raise UsageError("name at least one evaluation folder or CSV file")
    sections = load_sections(listed)
    return write_sections(sections, Path(output), load_settings(ReportOptions, None, options), listed)


def _of_config(path: PathLike) -> tuple[list[PathLike], dict[str, Any]]:
    values = {str(key).strip().lower(): value for key, value in read_yaml(path).items()}
    if not values.get("output"):
        raise VcmError(f"{path}: names no output folder to redraw from")
    included = values.get("include") or []
    folders = [values["output"], *(included if isinstance(included, list) else [included])]
    return [Path(str(one)) for one in folders], {key: values[key] for key in values.keys() & ReportOptions.model_fields}


def _sections(measured: Sequence[Results], options: ReportOptions) -> list[Section]:
    """The anchor that was asked for may serve only some of the networks. The others then get the default."""
    choose_anchor([curve for results in measured for curve in results.curves], options.anchor)

    def own_options(results: Results) -> ReportOptions:
        try:
            choose_anchor(results.curves, options.anchor)
        except UsageError:
            return options.model_copy(update={"anchor": None})
        return options

    return [make_section(results, own_options(results)) for results in measured]


def write_sections(
    measured: list[Results],
    folder: Path,
    options: ReportOptions,
    inputs: Sequence[PathLike] = (),
    lead: Example | None = None,
    beside: Mapping[str, bytes | str] | None = None,
) -> Path:
    """`lead` is shown above everything else, and the files `beside` are written with the report or not at all."""
    measured = list(map(with_parts_joined, measured)) if options.join else measured
    sections = _sections(measured, options)
    networks = network_labels([results.network.spec for results in measured if results.network])
    files: dict[str, bytes | str] = {TABLE_FILE: results_csv(measured), SUMMARY_FILE: _summary(sections, networks)}

    def add(subfolder: str, title: str, contents: dict[str, bytes] | dict[str, str]) -> None:
        stem = f"{subfolder}/{file_stem(title)}"
        while any(f"{stem}.{suffix}" in files for suffix in contents):
            stem += "-2"
        files.update({f"{stem}.{suffix}": content for suffix, content in contents.items()})

    for section in sections:
        results = section.results
        rivals = {one.network.spec for one in measured if one.network and one.task == results.task}
        subject = f"{results.task}-{networks[results.network.spec] if results.network and len(rivals) > 1 else ''}"
        for chart in section.charts:
            add("figures", f"{subject}-{chart.metric}", render_figure(chart))
        for curve in results.curves:
            if curve.identity:
                add("mpeg", f"{subject}-{section.labels[curve.spec]}", {"csv": mpeg_summary_csv(results, curve)})
    for stem, table in make_tables(sections, networks).items():
        add("tables", stem, {"tex": as_latex(table), "md": as_markdown(table)})
    files[REPORT_FILE] = _html(sections, networks, options, lead)
    for name in files:
        for source in inputs:
            refuse_overwriting(source, folder / name)
    ResultsFolder(folder).write({**(beside or {}), **files}, renewed=("figures", "mpeg", "tables"))
    return folder / REPORT_FILE


def _summary(sections: Sequence[Section], networks: Mapping[str, str]) -> str:
    summary = [
        {
            "task": section.results.task,
            "dataset": section.results.dataset.name,
            "found": section.results.dataset.found,
            "network": section.results.network and section.results.network.spec,
            "network_label": section.results.network and networks[section.results.network.spec],
            "images": section.results.dataset.images,
            "model_labelled": section.results.dataset.model_labelled,
            "uncompressed": section.results.uncompressed and section.results.uncompressed.metrics,
            "answer": section.verdict and section.verdict.text,
            "targets": [asdict(target) for target in section.verdict.targets] if section.verdict else [],
            "interpolated": [asdict(one) for own in section.budgets.values() for one in own],
            "by_class": section.by_class and asdict(section.by_class),
            "by_clip": [asdict(row) for row in section.by_clip],
            "labels": section.labels,
            "without_bd_rate": section.without_bd_rate,
            "warnings": section.warnings,
            "comparisons": [
                {**{key: value for key, value in asdict(one).items() if key != "result"}, **asdict(one.result)}
                | {"headline": one in section.headlines, "draw": one.is_draw}
                for one in section.comparisons
            ],
        }
        for section in sections
    ]
    return json.dumps(summary, indent=1) + "\n"


def _html(
    sections: Sequence[Section], networks: Mapping[str, str], options: ReportOptions, lead: Example | None
) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("vcm.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "point": point_label,
        "unit": unit_of,
        "clip_cells": clip_cells,
        "pretty": lambda value: json.dumps(value, indent=1, ensure_ascii=False),
    }
    charts = [[asdict(chart) for chart in section.charts] for section in sections]
    return environment.get_template("report.jinja").render(
        sections=sections, networks=networks, charts=charts, options=options, confidence=CONFIDENCE, lead=lead
    )
