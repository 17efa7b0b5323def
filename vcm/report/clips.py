"""Each clip's own BD-rates, since one that is pooled over a few unlike scenes hides where a codec loses.

Their intervals come from resampling stretches of the clip. They say nothing of other clips.
"""

from dataclasses import dataclass

import numpy as np

from vcm.metrics.choose import metric_for
from vcm.metrics.metric import STRETCHES, Tally
from vcm.report.comparison import FRONT, Comparison, compare
from vcm.report.options import ReportOptions
from vcm.report.results import Curve, Measurement, Results


@dataclass(frozen=True)
class ClipRow:
    name: str
    uncompressed: dict[str, float | None]
    comparisons: list[Comparison]


def _stretches_of(samples: Tally, clip: int) -> Tally:
    """As if each were an image, with an equal share of the clip's bytes."""
    own = {name: column[samples[f"{name.partition('.')[0]}.image"] == clip] for name, column in samples.items()}
    own |= {name: column.repeat(STRETCHES) for name, column in own.items() if name.startswith("stream.")}
    own["stream.stretch"] = np.arange(STRETCHES)
    return own | {name.replace(".stretch", ".image"): column for name, column in own.items() if ".stretch" in name}


def _has_stretches(curve: Curve) -> bool:
    return all("soft.stretch" in point.samples for point in curve.points)


def clip_rows(results: Results, anchor: Curve, options: ReportOptions) -> list[ClipRow]:
    if not (results.uncompressed and results.uncompressed.samples and _has_stretches(anchor)):
        return []
    metric, rows = metric_for(results.task, results.dataset.protocol, of_clips=True), []

    def alone(point: Measurement, clip: int) -> Measurement:
        samples = _stretches_of(point.samples, clip)
        bpp = 8 * samples["stream.bytes"][0] / samples["stream.pixels"][0]
        return Measurement(point=point.point, bpp=bpp, metrics=metric.unweighted(samples), samples=samples)

    for clip, name in enumerate(results.dataset.clips):
        curves = {
            curve.spec: curve.model_copy(update={"points": [alone(point, clip) for point in curve.points]})
            for curve in filter(_has_stretches, results.curves)
        }
        changes = {
            "dataset": results.dataset.model_copy(update={"images": STRETCHES}),
            "metrics": [results.metrics[0], metric.names[-1]],
            "curves": list(curves.values()),
            "uncompressed": None,
        }
        found = compare(results.model_copy(update=changes), curves[anchor.spec], options)
        rows.append(
            ClipRow(name, alone(results.uncompressed, clip).metrics, [one for one in found if one.against == FRONT])
        )
    return [row for row in rows if row.comparisons]
