"""From each image's outcomes to one network's results."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from vcm.core.interfaces import Compute
from vcm.core.registry import DEFAULT_TRACKER, lookup
from vcm.core.types import Point
from vcm.evaluation.config import EvalConfig
from vcm.evaluation.job import Failure, ImageResult, Job, Outcome
from vcm.evaluation.judge import Entrant, Judge
from vcm.metrics.metric import Metric, bits_per_pixel
from vcm.report.results import Curve, DatasetRecord, Measurement, NetworkRecord, Results, Seconds, point_label
from vcm.system.versions import versions

COMPUTE_IMAGE = np.full((480, 640, 3), 128, np.uint8)


def _measurement(metric: Metric, point: Point, outcomes: Sequence[Outcome]) -> Measurement:
    samples, weights = metric.joined([outcome.tally for outcome in outcomes]), np.ones((1, len(outcomes)))
    scores = {
        name: None if np.isnan(value[0]) else float(value[0]) for name, value in metric.score(samples, weights).items()
    }
    seconds = {name: float(np.mean([getattr(one.seconds, name) for one in outcomes])) for name in Seconds.model_fields}
    bpp = float(bits_per_pixel(samples, weights)[0])
    duration = samples["stream.seconds"].sum() if "stream.seconds" in samples else None
    kbps = float(8 * samples["stream.bytes"].sum() / duration / 1000) if duration else None
    return Measurement(
        point=dict(point), bpp=bpp, kbps=kbps, metrics=scores, seconds=Seconds(**seconds), samples=samples
    )


def _compute(entrant: Entrant) -> Compute | None:
    with suppress(Exception):  # It codes one more image, which must not cost the run either.
        return entrant.codec.compute(COMPUTE_IMAGE)
    return None


def _curve(judge: Judge, number: int, images: Sequence[ImageResult]) -> Curve:
    """A point that failed on any image is left out, so that all points are scored on the same images."""
    entrant, points = judge.entrants[number], []
    for index, point in enumerate(entrant.points):
        outcomes = [one for image in images if isinstance(one := image.coded[number][index], Outcome)]
        if len(outcomes) == len(images):
            points.append(_measurement(judge.metric, point, outcomes))
    compute = _compute(entrant) if points and not images[0].frames else None
    return Curve(spec=entrant.spec, name=entrant.name, identity=entrant.identity, multiply_adds=compute, points=points)


def failures_of(judge: Judge, images: Sequence[ImageResult]) -> list[str]:
    """One sentence for each codec that lost points, with the first cause."""
    messages = []
    for number, entrant in judge.entrants.items():
        failed = [
            (index, one)
            for image in images
            for index, one in enumerate(image.coded.get(number, ()))
            if isinstance(one, Failure)
        ]
        if lost := sorted({index for index, _ in failed}):
            shown = "; ".join(point_label(entrant.points[index]) for index in lost[:3]) + "; …" * (len(lost) > 3)
            extent = f"{len(lost)} of {len(entrant.points)} points ({shown})"
            messages.append(f"{entrant.spec}: left out {extent}, after failing on {failed[0][1].message}")
    return messages


def collect(
    config: EvalConfig, job: Job, judge: Judge, dataset: DatasetRecord, images: Sequence[ImageResult]
) -> Results | None:
    """None if no point is left."""
    curves = {number: curve for number in judge.entrants if (curve := _curve(judge, number, images)).points}
    answers = curves.pop(len(job.codecs), None)
    if not curves:
        return None
    results = Results(
        task=config.task,
        metrics=list(judge.metric.names),
        dataset=dataset,
        curves=list(curves.values()),
        answers=answers,
        failures=failures_of(judge, images),
        unserved=[f"Not measured with this network: {refusal}" for refusal in judge.refusals.values()],
        settings=config.model_dump(mode="json"),
        versions=versions(),
    )
    if (network := judge.network) is not None:
        tracker = {"tracker": lookup("tracker", DEFAULT_TRACKER).identity()} if config.task == "tracking" else {}
        results.network = NetworkRecord(
            spec=str(judge.brief.network),
            identity=network.identity() | tracker,
            multiply_adds=network.multiply_adds(COMPUTE_IMAGE),
        )
        results.uncompressed = _measurement(judge.metric, {}, [one.uncompressed for one in images if one.uncompressed])
        by_seed = zip(*(one.noisy for one in images), strict=True)
        results.noise_floor = [_measurement(judge.metric, {}, outcomes).metrics for outcomes in by_seed]
    return results
