"""Figures for print: one column wide, with real text in the PDF."""

import io

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from vcm.report.charts import Chart, Mark

_MARKERS = "osD^vP*X"
_NO_DATES = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


def _columns(marks: list[Mark]) -> tuple[list[float], list[float]]:
    return [mark[0] for mark in marks], [mark[1] for mark in marks]


def render_figure(chart: Chart) -> dict[str, bytes]:
    """The figure in each format. The same chart always gives the same bytes."""
    with matplotlib.rc_context({"font.size": 8, "pdf.fonttype": 42, "svg.hashsalt": "vcm", "text.parse_math": False}):
        figure = Figure(figsize=(4.2, 3.1), layout="constrained")
        axes = figure.add_subplot(xscale="log", xlabel=chart.x_title, ylabel=chart.y_title)
        if chart.uncompressed is not None:
            axes.axhline(chart.uncompressed, color="0.35", linestyle=":", linewidth=1, label="uncompressed")
        for number, series in enumerate(one for one in chart.series if not one.unasked):
            colour, marker = series.colour, _MARKERS[number % len(_MARKERS)]
            axes.plot(*_columns(series.behind), marker, color=colour, markersize=2.5, alpha=0.3)
            axes.plot(
                *_columns(series.front), marker=marker, color=colour, markersize=3, linewidth=1.3, label=series.label
            )
            if series.unscaled:
                axes.plot(
                    *_columns(series.unscaled), "--", color=colour, linewidth=0.8, label=f"{series.label}, 100% scale"
                )
        low, high = axes.get_xlim()
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 500 else (1,)))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(linewidth=0.4, color="0.88")
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False, fontsize=7, loc="best").set_in_layout(False)
        rendered = {}
        for name, metadata in _NO_DATES.items():
            buffer = io.BytesIO()
            figure.savefig(buffer, format=name, metadata=metadata)
            rendered[name] = buffer.getvalue()
    return rendered
