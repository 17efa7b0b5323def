"""The answer with which a report opens: how few bits each codec needs to stay near the uncompressed score."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from vcm.report.comparison import Comparison
from vcm.report.labels import metric_name
from vcm.report.results import ANSWERS, Curve, Measurement, Results, point_label

LOSSES = (1, 2, 5)
DECIBELS = (36, 33, 30)
_NEAR_ZERO = 1
_FEW_ITEMS = 10


@dataclass(frozen=True)
class Cheapest:
    point: dict[str, int | float | str]
    score: float
    bpp: float
    bytes_per_image: float | None
    kbps: float | None
    cost: str
    """The rate in words."""


@dataclass(frozen=True)
class Target:
    title: str
    least_score: float
    cheapest: dict[str, Cheapest | None]
    """By spec. None if no point of the codec scores that much."""


@dataclass(frozen=True)
class Verdict:
    text: str
    targets: list[Target]
    """Empty if the text warns that the uncompressed score is zero or chance."""


def losses(results: Results, usual: Sequence[float] = LOSSES) -> Sequence[float]:
    return [results.within] if results.within else usual


def rounded(value: float) -> str:
    """Three figures or more, and never an exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1e-3 else f"{value:.6f}"


def _mean_pixels(results: Results) -> float | None:
    samples = (point.samples for curve in results.curves for point in curve.points if point.samples)
    return next((float(one["stream.pixels"].mean()) for one in samples), None)


def _priced(results: Results, point: Measurement, score: float) -> Cheapest:
    pixels = None if results.dataset.frames else _mean_pixels(results)
    length = point.bpp * pixels / 8 if pixels else None
    if point.kbps:
        cost = f"{rounded(point.kbps)} kbit/s"
    else:
        cost = f"{rounded(length)} bytes an image" if length else f"{rounded(point.bpp)} {results.rate_unit}"
    return Cheapest(point.point, score, point.bpp, length, point.kbps, cost)


def _cheapest(results: Results, curve: Curve, least: float) -> Cheapest | None:
    scored = [(point, point.metrics.get(results.metrics[0])) for point in curve.points]
    enough = [(point, score) for point, score in scored if score is not None and score >= least - 1e-9]
    return _priced(results, *min(enough, key=lambda pair: (pair[0].bpp, -pair[1]))) if enough else None


def _sentences(results: Results, target: Target, opening: str, labels: Mapping[str, str], anchor: Curve) -> str:
    """Of the cheapest codec, the first, the anchor, and the answers, which are no stream but bound a stream's worth."""
    answers = {curve.spec for curve in results.shown_curves if curve.name == ANSWERS}
    ranked = sorted(((spec, one) for spec, one in target.cheapest.items() if one), key=lambda pair: pair[1].bpp)
    streams = [(spec, one) for spec, one in ranked if spec not in answers]
    sent = next((one.cost for spec, one in ranked if spec in answers), None)
    if not streams:
        return f"{opening}, the only way found is to run the whole network on the camera, and send {sent} of answers."
    named = [
        spec for spec in dict.fromkeys([streams[0][0], results.curves[0].spec, anchor.spec]) if spec not in answers
    ]
    parts = [
        f"{labels[spec]} needs {one.cost}" + (f" ({point_label(one.point)})" if one.point else "")
        for spec, one in streams
        if spec in named
    ]
    parts += [f"{labels[spec]} does not get there" for spec in named if target.cheapest[spec] is None]
    closing = f" Running the whole network on the camera and sending its answers takes {sent}." if sent else ""
    return f"{opening}, {', '.join(parts[:-1])}{', and ' * (len(parts) > 1)}{parts[-1]}.{closing}"


def _at_equal_fidelity(supported: Sequence[Comparison], labels: Mapping[str, str]) -> str:
    """Points lie decibels apart, so the cheapest one above a level says less of a picture codec than its BD-rate."""

    def needs(one: Comparison) -> str:
        change = one.result.bd_rate or 0
        amount = f"{abs(change):.0f}% {'more' if change > 0 else 'fewer'} bits"
        return f"{labels[one.test]} needs {amount}" + ", which is within the noise" * one.is_draw

    return f"Against {labels[supported[0].anchor]} at equal RGB PSNR, {'; '.join(map(needs, supported))}."


def _doubt(results: Results) -> str | None:
    """Why no setting can be recommended, if the network does no better on the originals than a guess."""
    if not results.network or not results.uncompressed:
        return None
    score, chance = results.uncompressed.metrics.get(results.metrics[0]), results.chance
    # On a few images almost any score could be luck, but one that is far above a guess is no sign of a fault.
    luck = min(1.96 * math.sqrt(chance * (100 - chance) / results.dataset.images), (100 - chance) / 4)
    if score is None:
        finding = (
            "The network finds nothing in the originals" if results.dataset.model_labelled else "Nothing is scored"
        )
    elif score < _NEAR_ZERO or score <= chance + luck:
        finding = f"On the originals the network scores {score:.1f} {metric_name(results.task, results.metrics[0])}"
        finding += f", where guessing would score {chance:.1f}" * (chance >= _NEAR_ZERO)
    else:
        return None
    keys = ", ".join(f"{key}=" for key in results.network.keys)
    checks = [f"that it is fed and read as it was trained, with its keys {keys}"] * bool(keys)
    checks += ["that the labels mean its classes, which class_map can rename"] * (not results.dataset.model_labelled)
    advice = ", and ".join(checks) or "that the images show what it looks for"
    return f"{finding}, so these results cannot recommend a setting. Check {advice}."


def make_verdict(
    results: Results, labels: Mapping[str, str], anchor: Curve, headlines: Sequence[Comparison]
) -> Verdict | None:
    """The sentences speak of the strictest target that a stream meets. None if there is nothing to stay near."""
    if doubt := _doubt(results):
        return Verdict(doubt, [])
    metric = results.metrics[0]
    name, whole = metric_name(results.task, metric), results.uncompressed and results.uncompressed.metrics.get(metric)
    goals: list[tuple[str, float, str]]
    if metric == "psnr":
        goals = [(f"{level} dB", level, f"To reach {level} dB {name}") for level in DECIBELS]
    elif whole:
        score = f"{whole:.1f} {name}" + ", model-labelled" * results.dataset.model_labelled
        spans = {loss: f"{loss:g} point{'s' * (loss != 1)}" for loss in losses(results) if loss < whole}
        goals = [
            (f"Within {span}", whole - loss, f"To stay within {span} of uncompressed ({score})")
            for loss, span in spans.items()
        ]
    else:
        goals = []
    curves = results.shown_curves
    targets = [
        Target(title, least, {curve.spec: _cheapest(results, curve, least) for curve in curves})
        for title, least, _ in goals
    ]
    if not targets:
        return None
    if metric == "psnr" and (supported := [one for one in headlines if one.interval]):
        return Verdict(_at_equal_fidelity(supported, labels), targets)
    few = results.dataset.images < _FEW_ITEMS and metric != "psnr"
    caution = f" On so little data ({results.dataset.extent}), that may be chance." * few
    # On a few images, which codec gets within one point is luck, so the sentences take the widest target.
    ordered = list(zip(targets, goals, strict=True))[:: -1 if few else 1]
    for candidates in ([curve for curve in curves if curve.name != ANSWERS], curves):
        for target, (_, _, opening) in ordered:
            if any(target.cheapest[curve.spec] for curve in candidates):
                return Verdict(_sentences(results, target, opening, labels, anchor) + caution, targets)
    scores = [(point.metrics.get(metric) or 0, curve, point) for curve in curves for point in curve.points]
    best, curve, point = max(scores, key=lambda row: row[0])
    nearest = f"{labels[curve.spec]} comes nearest, with {best:.1f} at {_priced(results, point, best).cost}"
    return Verdict(f"{goals[-1][2]}, no point that was measured is enough. {nearest}.", targets)
