"""Cutting earlier results down to the first images of their set, so that they join a run that has a limit."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from vcm.core.errors import VcmError
from vcm.evaluation.collect import dataset_digest, summarised
from vcm.evaluation.config import EvalConfig
from vcm.evaluation.job import Work
from vcm.evaluation.plan import Plan
from vcm.evaluation.sources import surveyed
from vcm.metrics.choose import metric_for
from vcm.metrics.metric import Tally
from vcm.report.results import Results


def _digests(plan: Plan, works: Sequence[Work], network: int, config: EvalConfig) -> Iterator[str]:
    """Of the items that can be read, as a run would score them."""
    for work in (one for one in works if network in one.scales):
        with suppress(VcmError):
            yield plan.evaluator.digest(surveyed(work, config) if work.item.clip else work, network)


def _first(tally: Tally, count: int) -> Tally:
    return {name: column[tally[f"{name.partition('.')[0]}.image"] < count] for name, column in tally.items()}


def cut_to_limit(stored: Results, ours: Results, plan: Plan, config: EvalConfig, origin: Path) -> None:
    """`stored` is changed only if it is of these very images and those that follow them, which are read to tell."""
    if stored.task != ours.task or stored.dataset.images <= ours.dataset.images or not plan.beyond_limit:
        return
    if (stored.network and stored.network.identity) != (ours.network and ours.network.identity):
        return
    works, count = [*plan.works, *plan.beyond_limit], ours.dataset.images
    for number, scorer in enumerate(plan.evaluator.scorers):
        digests = _digests(plan, works, number, config)
        if dataset_digest(first := list(islice(digests, count)), scorer) != ours.dataset.digest:
            continue
        if dataset_digest([*first, *islice(digests, stored.dataset.images - count)], scorer) == stored.dataset.digest:
            break
    else:
        return
    if ours.task == "retrieval":
        raise VcmError(f"{origin}: each of its queries searched the whole set, so it cannot join a run with a limit")
    if not all(point.samples for curve in stored.curves for point in curve.points):
        raise VcmError(f"{origin}: has no results for each image, so it cannot join a run with a limit")
    metric = metric_for(stored.task, stored.dataset.protocol, of_clips=bool(stored.dataset.frames))
    for curve in stored.curves:
        curve.points = [summarised(metric, one.point, _first(one.samples, count), one.seconds) for one in curve.points]
    stored.dataset.images, stored.dataset.digest = count, ours.dataset.digest
    stored.answers = stored.uncompressed = None
