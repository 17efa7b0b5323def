"""One task on one dataset by one network, worked out for the report: answer, charts, BD-rates, compute and caveats."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from vcm.core.interfaces import FRAMES_ALONE
from vcm.metrics.bdrate import pareto_front
from vcm.report.budgets import Budget, budgets
from vcm.report.charts import Chart, make_chart
from vcm.report.classes import ClassTable, class_table
from vcm.report.clips import ClipRow, clip_rows
from vcm.report.comparison import FRONT, UNSCALED, Comparison, choose_anchor, compare, resample
from vcm.report.labels import curve_labels, metric_name
from vcm.report.options import ReportOptions
from vcm.report.results import ANSWERS, NOISE_LEVELS, Curve, Results
from vcm.report.verdict import Verdict, make_verdict, rounded

SMALL_SAMPLE = 1000
TINY_SAMPLE = 100
SMALL_CLIP_SAMPLE = 10


@dataclass(frozen=True)
class ComputeRow:
    label: str
    camera_multiply_adds: str
    camera_seconds: float | None
    server_multiply_adds: str
    server_seconds: float | None


@dataclass(frozen=True)
class Section:
    results: Results
    labels: dict[str, str]
    """Of the curves, by spec."""
    verdict: Verdict | None
    charts: list[Chart]
    comparisons: list[Comparison]
    headlines: list[Comparison]
    compute: list[ComputeRow]
    warnings: list[str]
    by_class: ClassTable | None
    budgets: dict[str, list[Budget]]
    by_clip: list[ClipRow]

    def name(self, metric: str) -> str:
        return metric_name(self.results.task, metric)

    @property
    def without_bd_rate(self) -> list[str]:
        """What can be said of the codecs whose headline has no BD-rate, in one sentence for each cause."""
        causes: dict[str, list[str]] = {}
        for one in (one for one in self.headlines if not one.interval):
            cause = f"{one.result.reason}{', so the data cannot tell' * bool(one.no_interval)}."
            if one.result.bd_rate is not None:
                cause = f"there is no interval ({one.no_interval}); `vcm bdrate` gives the bare figure."
            if one.at_equal_accuracy:
                accuracy, ratio = one.at_equal_accuracy
                cause += f" At {accuracy:.4g} {self.name(one.metric)} the rate is {rounded(100 * ratio)}%"
                cause += f" of that of {self.labels[one.anchor]}."
            if one.accuracy_interval:
                low, high = one.accuracy_interval
                cause += f" Its BD-accuracy is {one.bd_accuracy:+.2f} ({low:+.2f} to {high:+.2f})."
            causes.setdefault(cause, []).append(self.labels[one.test])
        return [f"No BD-rate for {', '.join(labels)}: {cause}" for cause, labels in causes.items()]


def _headlines(results: Results, comparisons: list[Comparison]) -> list[Comparison]:
    """One comparison a codec. A picture's is with the unscaled curve, which scaled points only weaken."""
    unscaled = results.task == "picture" and any(one.against == UNSCALED for one in comparisons)
    wanted = results.metrics[0], UNSCALED if unscaled else FRONT
    return [one for one in comparisons if (one.metric, one.against) == wanted]


def make_section(results: Results, options: ReportOptions) -> Section:
    anchor, labels = choose_anchor(results.curves, options.anchor), curve_labels(results.shown_curves)
    charts = [chart for metric in results.metrics if (chart := make_chart(results, metric, anchor, labels)).series]
    comparisons = compare(results, anchor, options, resampled := resample(results, options.resamples))
    headlines = _headlines(results, comparisons)
    verdict, compute = make_verdict(results, labels, anchor, headlines), _compute(results, labels)
    caveats, by_class = _caveats(results, labels), class_table(results, verdict)
    rates, by_clip = budgets(results, verdict, resampled), clip_rows(results, anchor, options)
    return Section(results, labels, verdict, charts, comparisons, headlines, compute, caveats, by_class, rates, by_clip)


def _caveats(results: Results, labels: Mapping[str, str]) -> list[str]:
    dataset, notes = results.dataset, [*results.dataset.notes]
    if 0 < dataset.images < (SMALL_CLIP_SAMPLE if dataset.frames else SMALL_SAMPLE):
        tiny = dataset.images < TINY_SAMPLE
        advice = "Take these figures as an illustration." if tiny else "A full set will give other figures."
        notes.append(f"Small sample: {dataset.extent}. {advice}")
    if dataset.model_labelled:
        notes.append(
            "Model-labelled: scores are agreement with the network's own predictions on the originals, not accuracy."
        )
    if dataset.model_labelled and results.task == "classification" and len(results.classes) == 1 < dataset.images:
        cause = "If that is wrong, check how its input is normalised"
        notes.append(f"The network calls every original {results.classes[0].name}. {cause}.")
    if dataset.unmatched_classes:
        notes.append(
            f"Not scored, because the network has no class of that name: {', '.join(dataset.unmatched_classes)}."
        )
    if dataset.images_of_other_classes:
        notes.append(f"{dataset.images_of_other_classes} images of classes that are not scored were left out.")
    notes += [f"Left out for every codec: {message}" for message in dataset.unreadable]
    notes += [*results.failures, *results.unserved]
    for curve in results.curves:
        label = labels[curve.spec]
        if not curve.identity:
            notes.append(f"{label} was imported: nothing shows that it used the same images, network and units.")
        elif curve.name == "vvc" and curve.identity.get("preset") in ("faster", "fast"):
            notes.append(f"{label} is quick, and a weaker anchor than the default preset, medium.")
        if search := curve.search:
            chosen = f"{len(curve.points)} of its {search.points} points, chosen on a sample of {search.sample} images"
            risk = "One that was skipped may be cheaper" if search.within else "Publish figures from the whole grid"
            notes.append(f"{label} was measured at {chosen}. {risk}.")
        if curve.identity.get("configuration") == FRAMES_ALONE:
            notes.append(f"{label} codes each frame alone, with no inter prediction.")
        if any(point.point.get("frame_step", 1) != 1 for point in curve.points):
            notes.append(f"{label} skips frames at some points, which adds delay.")
    return notes + _of_clips(results)


def _of_clips(results: Results) -> list[str]:
    notes, coded = [], [one for one in results.curves if one.identity and one.name != ANSWERS]
    if len({frozenset(point.point.get("frame_step", 1) for point in curve.points) for curve in coded}) > 1:
        notes.append("Not every codec may skip the same frames. Give each the same frame_step for a fair figure.")
    if len({one.identity["intra_period"] for one in coded if "intra_period" in one.identity}) > 1:
        notes.append("The codecs' intra periods differ.")
    if results.noise_floor and results.uncompressed:
        runs = [results.uncompressed.metrics, *results.noise_floor]
        values = {name: [value for run in runs if (value := run.get(name)) is not None] for name in results.metrics}
        if ranges := [f"{name.upper()} {min(some):.1f} to {max(some):.1f}" for name, some in values.items() if some]:
            cause = (
                f"with and without ±{NOISE_LEVELS} grey levels of noise, uncompressed frames give {', '.join(ranges)}"
            )
            notes.append(f"Noise floor: {cause}. Smaller differences mean nothing.")
    return notes


def _millions(count: int | None) -> str:
    return "not counted" if count is None else f"{count / 1e6:,.0f} M" if count else "none"


def _curve_compute(results: Results, curve: Curve, label: str) -> ComputeRow:
    points = [curve.points[index] for index in pareto_front(curve.rate_points(results.metrics[0]))] or curve.points
    camera = float(np.mean([point.seconds.encode for point in points]))
    server = float(np.mean([point.seconds.decode + point.seconds.network for point in points]))
    network = results.network.multiply_adds if results.network else None
    if curve.multiply_adds:
        return ComputeRow(label, _millions(curve.multiply_adds[0]), camera, _millions(curve.multiply_adds[1]), server)
    if curve.name == ANSWERS:
        return ComputeRow(label, _millions(network), camera, "none", server)
    return ComputeRow(label, "not counted", camera, _millions(network) + " + decoder" * bool(network), server)


def _compute(results: Results, labels: Mapping[str, str]) -> list[ComputeRow]:
    curves = [curve for curve in results.shown_curves if curve.identity and curve.name != "files"]
    rows = [_curve_compute(results, curve, labels[curve.spec]) for curve in curves]
    if results.network and results.uncompressed and all(curve.name != ANSWERS for curve in curves):
        cost, seconds = _millions(results.network.multiply_adds), results.uncompressed.seconds.network
        rows.append(ComputeRow("The whole network on the camera", cost, seconds, "none", None))
    return rows
