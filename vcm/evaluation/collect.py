"""From each item's outcomes to each task network's results."""

import inspect
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from vcm.core.errors import VcmError
from vcm.core.interfaces import Compute
from vcm.core.options import parse_spec
from vcm.core.registry import DEFAULT_TRACKER, lookup
from vcm.core.types import Point
from vcm.data.dataset import Dataset
from vcm.evaluation.cache import cache_key
from vcm.evaluation.config import EvalConfig
from vcm.evaluation.evaluator import Evaluator
from vcm.evaluation.examples import make_examples
from vcm.evaluation.job import UNCOMPRESSED, Failure, ItemResult, Measured, Outcome, Step
from vcm.evaluation.plan import Plan
from vcm.evaluation.rounds import Searches
from vcm.evaluation.scorer import CodecUnderTest, Scorer
from vcm.metrics.choose import AGREEMENT
from vcm.metrics.metric import Metric, Tally, bits_per_pixel
from vcm.report.results import (
    ClassRecord,
    Curve,
    DatasetRecord,
    Measurement,
    NetworkRecord,
    Results,
    Seconds,
    point_label,
)
from vcm.system.versions import versions

COMPUTE_IMAGE = np.full((480, 640, 3), 128, np.uint8)
_KEYS_THAT_MEND_NOTHING = ("name", "split", "distil_at", "precision", "revision")


def summarised(metric: Metric, point: Point, samples: Tally, seconds: Seconds) -> Measurement:
    bpp, scores = float(bits_per_pixel(samples, np.ones(len(samples["stream.bytes"])))), metric.unweighted(samples)
    duration = samples["stream.seconds"].sum() if "stream.seconds" in samples else None
    kbps = float(8 * samples["stream.bytes"].sum() / duration / 1000) if duration else None
    return Measurement(point=dict(point), bpp=bpp, kbps=kbps, metrics=scores, seconds=seconds, samples=samples)


def dataset_digest(items: Sequence[str], scorer: Scorer) -> str:
    return cache_key(items, sorted(set(scorer.setup.classes.ids.values())))


def _measurement(metric: Metric, point: Point, outcomes: Sequence[Outcome]) -> Measurement:
    seconds = {name: float(np.mean([getattr(one.seconds, name) for one in outcomes])) for name in Seconds.model_fields}
    return summarised(metric, point, metric.joined([outcome.tally for outcome in outcomes]), Seconds(**seconds))


def _at_step(scorer: Scorer, step: Step, point: Point, items: Sequence[ItemResult]) -> Measurement | None:
    """A point that failed on any item is left out, so that all points are scored on the same items."""
    outcomes = [one for item in items if isinstance(one := item.outcomes.get(step), Outcome)]
    return _measurement(scorer.metric, point, outcomes) if len(outcomes) == len(items) else None


def _compute(tested: CodecUnderTest) -> Compute | None:
    with suppress(Exception):  # It codes one more image, which must not cost the run either.
        return tested.codec.compute(COMPUTE_IMAGE)
    return None


def _curves(evaluator: Evaluator, network: int, items: Sequence[ItemResult]) -> tuple[dict[int, Curve], list[str]]:
    """By the codec's number, and a sentence with the first cause for each codec that lost points."""
    scorer, curves, failures = evaluator.scorers[network], {}, []
    for number, tested in scorer.codecs.items():
        points = {Step(number, index, network): point for index, point in enumerate(tested.points)}
        measured = {step: _at_step(scorer, step, point, items) for step, point in points.items()}
        if kept := [one for one in measured.values() if one]:
            compute = None if evaluator.job.of_clips else _compute(tested)
            curves[number] = Curve(
                spec=tested.spec, name=tested.name, identity=tested.identity, multiply_adds=compute, points=kept
            )
        failed = [
            (step, one) for item in items for step in points if isinstance(one := item.outcomes.get(step), Failure)
        ]
        if lost := sorted({step for step, _ in failed}):
            cause = failed[0][1]
            shown = "; ".join(point_label(points[step]) for step in lost[:3]) + "; …" * (len(lost) > 3)
            extent = f"{len(lost)} of {len(points)} points ({shown})"
            failures.append(f"{tested.spec}: left out {extent}, after failing on {cause.message}")
    return curves, failures


def _class_records(dataset: Dataset, scorer: Scorer, samples: Tally) -> list[ClassRecord]:
    """Under the data set's own names, if it has any."""
    assert scorer.network is not None
    names, records = defaultdict(list), []
    for own, category in scorer.setup.classes.ids.items():
        names[category].append(dataset.categories.get(own) or scorer.network.categories[category])
    for category, (count, score) in scorer.metric.by_class(samples).items():
        name = " + ".join(names[category]) or str(category)
        records.append(ClassRecord(category=category, name=name, count=count, uncompressed=score))
    return sorted(records, key=lambda record: -record.count)


def _add_network(results: Results, dataset: Dataset, scorer: Scorer, number: int, items: Sequence[ItemResult]) -> None:
    assert scorer.network is not None
    keys = inspect.signature(lookup("network", parse_spec(str(scorer.setup.spec))[0])).parameters
    tracker = {"tracker": lookup("tracker", DEFAULT_TRACKER).identity()} if results.task == "tracking" else {}
    results.network = NetworkRecord(
        spec=str(scorer.setup.spec),
        identity=scorer.network.identity() | tracker,
        multiply_adds=scorer.network.multiply_adds(COMPUTE_IMAGE),
        keys=[key for key in keys if key not in _KEYS_THAT_MEND_NOTHING],
    )
    steps = sorted(step for step in items[0].outcomes if (step.codec, step.network) == (UNCOMPRESSED, number))
    results.uncompressed, *noisy = (_at_step(scorer, step, {}, items) for step in steps)
    results.noise_floor = [one.metrics for one in noisy if one]
    assert results.uncompressed is not None
    results.chance = scorer.metric.chance(results.uncompressed.samples)
    results.classes = _class_records(dataset, scorer, results.uncompressed.samples)


def collect(
    config: EvalConfig, dataset: Dataset, plan: Plan, measured: Sequence[Measured], searches: Searches
) -> Results:
    """The first network's results, which hold those of the others."""
    job, by_network, lost = plan.evaluator.job, list[Results](), list[str]()
    for number, scorer in enumerate(plan.evaluator.scorers):
        own = [(work, one) for work, one in zip(plan.works, measured, strict=True) if number in work.scales]
        unreadable = [one.message for _, one in own if isinstance(one, Failure)]
        if not (items := [one for _, one in own if isinstance(one, ItemResult)]):
            raise VcmError(unreadable[0])
        curves, failures = _curves(plan.evaluator, number, items)
        for codec, curve in curves.items():
            if len(curve.points) < len(scorer.codecs[codec].points):
                curve.search = searches.get((number, codec))
        answers, classes = curves.pop(len(job.codecs), None), scorer.setup.classes
        if not curves:
            prefix = f"{scorer.setup.spec}: " * (len(job.networks) > 1)
            lost += [prefix + message for message in failures or ["no codec has a point to measure"]]
            continue
        record = DatasetRecord(
            name=dataset.name,
            format=dataset.format,
            protocol=job.protocol,
            images=len(items),
            frames=sum(item.frames for item in items) if job.of_clips else 0,
            clips=[work.item.name for work, one in own if isinstance(one, ItemResult) and job.of_clips],
            digest=dataset_digest([item.digests[number] for item in items], scorer),
            split=dataset.split,
            found=dataset.describe(),
            notes=[*dataset.notes, *plan.notes],
            model_labelled=job.protocol == AGREEMENT,
            classes=config.classes,
            unmatched_classes=list(classes.unmatched),
            images_of_other_classes=plan.left_out[number],
            unreadable=unreadable,
        )
        results = Results(
            task=job.task,
            metrics=list(scorer.metric.names),
            dataset=record,
            curves=list(curves.values()),
            answers=answers,
            failures=failures,
            within=config.within,
            unserved=[f"Not measured with this network: {refusal}" for refusal in scorer.refusals.values()],
            settings=config.model_dump(mode="json"),
            versions=versions(),
        )
        if scorer.network:
            _add_network(results, dataset, scorer, number, items)
        if not job.of_clips:
            scored = [work for work, one in own if isinstance(one, ItemResult)]
            results.examples = make_examples(plan.evaluator, number, scored, results, config.examples)
        by_network.append(results)
    if not by_network:
        raise VcmError(lost[0])
    results, *results.other_networks = by_network
    results.failures += lost
    return results
