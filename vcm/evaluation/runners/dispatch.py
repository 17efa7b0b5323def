"""Cutting an evaluation into pieces of work, handing them to a runner, and putting their results together."""

import sys
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from itertools import groupby

import loky

from vcm.core.errors import VcmError
from vcm.evaluation.config import EvalConfig
from vcm.evaluation.evaluator import Evaluator
from vcm.evaluation.job import Failure, ItemResult, Measured, Work
from vcm.evaluation.runners.cluster import measure_on_cluster
from vcm.evaluation.runners.local import measure_locally
from vcm.evaluation.scorer import needs_network, runs_on_gpu, stays_in_driver
from vcm.evaluation.sources import open_source, surveyed
from vcm.report.privacy import without_secrets
from vcm.system.progress import progress_bar


def measure(
    config: EvalConfig, evaluator: Evaluator, works: Sequence[Work], show: bool, stage: str = ""
) -> list[Measured]:
    """One result for each item. Clips are few and slow, so each of their points is a piece of work of its own."""
    title = ", ".join(filter(None, (evaluator.job.task, stage))) if show else None
    if not evaluator.job.of_clips:
        return _run(config, evaluator, works, title)
    results: dict[int, Measured] = {}
    pieces: list[tuple[int, Work]] = []
    for index, work in enumerate(works):
        try:
            work = surveyed(work, config)
        except VcmError as error:
            results[index] = Failure(str(error))
            continue
        source = open_source(work)
        results[index] = ItemResult(source.size, source.length, {}, {})
        by_point = groupby(evaluator.steps(work), lambda step: (step.codec, step.point))
        pieces += [(index, replace(work, steps=tuple(steps))) for _, steps in by_point]
    pieces.sort(key=lambda piece: piece[1].steps[0])  # The originals first, since they may serve as labels.
    for (index, _), part in zip(pieces, _run(config, evaluator, [work for _, work in pieces], title), strict=True):
        whole = results[index]
        assert isinstance(whole, ItemResult) and isinstance(part, ItemResult)
        whole.digests.update(part.digests)
        whole.outcomes.update(part.outcomes)
    return [results[index] for index in range(len(works))]


def _run(config: EvalConfig, evaluator: Evaluator, works: Sequence[Work], title: str | None) -> list[Measured]:
    """Each worker loads every network, so a GPU gets one, as do objects. Before it, all cores code what they can."""
    job = evaluator.job
    on_gpu = not job.device.startswith("cpu") or any(map(runs_on_gpu, job.codecs))
    if not config.has_objects and (config.ray or config.workers or not on_gpu):
        return _wait(config, evaluator, works, config.workers, title)
    codecs = {number: one for scorer in evaluator.scorers for number, one in scorer.codecs.items()}
    plain = tuple(
        n
        for n, one in codecs.items()
        if not needs_network(one.codec) and not stays_in_driver(one.spec) and one.name != "files"
    )
    if plain and evaluator.cache.writable and min(config.workers or loky.cpu_count(), len(works)) > 1:
        _wait(
            config,
            Evaluator(replace(job, codes_only=plain), evaluator.cache),
            works,
            config.workers,
            title and f"{title}, coding",
        )
    return _wait(config, evaluator, works, 1, title)


def _wait(
    config: EvalConfig, evaluator: Evaluator, works: Sequence[Work], workers: int | None, title: str | None
) -> list[Measured]:
    """With no title, nothing is shown."""
    results, warned = {}, not title
    finished = (
        measure_on_cluster(evaluator, works, config.ray) if config.ray else measure_locally(evaluator, works, workers)
    )
    unit = "point" if evaluator.job.of_clips else "image"
    with progress_bar(title or "", len(works), bool(title), unit=unit) as bar, closing(finished):
        for index, result in finished:
            results[index] = result
            for outcome in result.outcomes.values() if isinstance(result, ItemResult) else ():
                if isinstance(outcome, Failure) and not warned:
                    cause, warned = without_secrets(outcome.message, config.specs), True
                    bar.write(f"a point failed, and the others go on: {cause!r}", sys.stderr)
            bar.update()
    return [results[index] for index in range(len(works))]
