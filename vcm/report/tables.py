"""A paper's tables, over all the sections of a report, as LaTeX and as Markdown."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

from vcm.report.budgets import unit_of
from vcm.report.clips import ClipRow
from vcm.report.comparison import CONFIDENCE, UNSCALED, Comparison
from vcm.report.section import Section

_NONE = "—"
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": "$<$", ">": "$>$", "≤": r"$\le$", "−": "$-$", "—": "---", "…": r"\dots{}", "[": "{[}", "*": "{*}"},
}


@dataclass(frozen=True)
class Table:
    caption: str
    columns: list[str]
    groups: list[tuple[str, list[list[str]]]]
    """Each has a title, and rows of a codec's label and its figures."""


def _signed(value: float, interval: tuple[float, float] | None, digits: int) -> str:
    if interval is None:
        return _NONE
    return "{:+.{n}f} ({:+.{n}f} to {:+.{n}f})".format(value, *interval, n=digits).replace("-", "−")


def _deltas(one: Comparison) -> list[str]:
    return [_signed(one.result.bd_rate or 0, one.interval, 1), _signed(one.bd_accuracy or 0, one.accuracy_interval, 2)]


def _label(section: Section, spec: str) -> str:
    curve = next(one for one in section.results.shown_curves if one.spec == spec)
    return section.labels[spec] + (f" ({len(curve.points)} of {curve.search.points} points)" if curve.search else "")


def _title(section: Section, networks: Mapping[str, str]) -> str:
    results = section.results
    title = results.task.capitalize() + (f" by {networks[results.network.spec]}" if results.network else "")
    title += f" on {results.dataset.name}" + f", {results.dataset.extent}" * bool(results.dataset.images)
    return f"{title}: {section.name(results.metrics[0])}" + ", model-labelled" * results.dataset.model_labelled


def clip_cells(section: Section, row: ClipRow) -> list[list[str]]:
    return [
        [_label(section, spec), *(_deltas(one)[0] for one in own)]
        for spec, own in groupby(row.comparisons, lambda one: one.test)
    ]


def _by_clip(section: Section, networks: Mapping[str, str]) -> list[tuple[str, list[list[str]]]]:
    title = _title(section, networks)
    return [
        (f"{title}: {row.name}, against {_label(section, row.comparisons[0].anchor)}", clip_cells(section, row))
        for row in section.by_clip
    ]


def make_tables(sections: Sequence[Section], networks: Mapping[str, str]) -> dict[str, Table]:
    """By the stem of the file. A table with no row is left out."""
    deltas, rates = [], dict[tuple[float, ...], list[tuple[str, list[list[str]]]]]()
    for section in sections:
        title = _title(section, networks)
        if section.headlines:
            first = section.headlines[0]
            against = _label(section, first.anchor) + f" at {UNSCALED}" * (first.against == UNSCALED)
            rows = [[_label(section, one.test), *_deltas(one)] for one in section.headlines]
            deltas.append((f"{title}, against {against}", rows))
        if section.budgets:
            rows = [
                [
                    _label(section, spec),
                    *(one.text + f" ({one.interval_text})" * bool(one.interval_text) for one in own),
                ]
                for spec, own in section.budgets.items()
            ]
            losses = tuple(one.loss for one in next(iter(section.budgets.values())))
            rates.setdefault(losses, []).append((f"{title}, in {unit_of(section.results)}", rows))
    intervals = f"with {CONFIDENCE}% intervals from a paired bootstrap"
    caption = f"Bjontegaard deltas, {intervals}. A dash marks a figure that the data does not support."
    tables = {"bd-rate": Table(caption, ["Codec", "BD-rate (%)", "BD-accuracy"], deltas)} if deltas else {}
    if by_clip := [group for section in sections for group in _by_clip(section, networks)]:
        caption = f"Each clip's BD-rates in percent, with {CONFIDENCE}% intervals from resampling stretches of it."
        tables["by-clip"] = Table(caption, ["Codec", "By the headline metric", "By soft agreement"], by_clip)
    for losses, groups in rates.items():
        columns = ["Codec", *(f"Within {loss:g} point{'s' * (loss != 1)}" for loss in losses)]
        caption = f"The interpolated rate that keeps the score near that of the uncompressed input, {intervals}."
        tables["-".join(["within", *(f"{loss:g}" for loss in losses)])] = Table(caption, columns, groups)
    return tables


def _latex(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in " ".join(text.split()))


def as_latex(table: Table) -> str:
    count = len(table.columns)
    lines = [
        r"% Needs \usepackage{booktabs}.",
        r"\begin{table*}",
        r"\centering",
        rf"\caption{{{_latex(table.caption)}}}",
    ]
    lines += [
        rf"\begin{{tabular}}{{l{'r' * (count - 1)}}}",
        r"\toprule",
        " & ".join(map(_latex, table.columns)) + r" \\",
    ]
    for title, rows in table.groups:
        lines += [r"\midrule", rf"\multicolumn{{{count}}}{{p{{0.8\linewidth}}}}{{\emph{{{_latex(title)}}}}} \\"]
        lines += [" & ".join(map(_latex, row)) + r" \\" for row in rows]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", r"\end{table*}", ""])


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", " ".join(text.split()))


def as_markdown(table: Table) -> str:
    rows = [["Measured", *table.columns]]
    rows += [["" if number else title, *row] for title, own in table.groups for number, row in enumerate(own)]
    lines = [f"| {' | '.join(map(_markdown, row))} |" for row in rows]
    lines.insert(1, "|---|---|" + "---:|" * (len(table.columns) - 1))
    return "\n".join([_markdown(table.caption), "", *lines, ""])
