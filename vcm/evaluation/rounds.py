"""Measuring in rounds: every point on a sample of the images, and then on the others only the points that matter."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from vcm.evaluation.config import EvalConfig
from vcm.evaluation.front_search import FrontSearch
from vcm.evaluation.job import UNCOMPRESSED, Failure, ItemResult, Measured, Outcome, Step
from vcm.evaluation.plan import Plan
from vcm.evaluation.runners.dispatch import measure
from vcm.evaluation.scorer import CodecUnderTest, Scorer
from vcm.metrics.bdrate import RatePoint
from vcm.metrics.metric import bits_per_pixel
from vcm.report.results import ANSWERS, Search

FEWEST_IMAGES = 64
"""With fewer, the sample would be much of the set."""

_LEAST_SAMPLE, _SAMPLE_SHARE = 16, 32
_LARGE_GRID = 12
_CURVE_LOSS = 1.0

Searches = dict[tuple[int, int], Search]
"""By the numbers of a network and a codec."""


def _is_large_grid(tested: CodecUnderTest) -> bool:
    return len(tested.points) > _LARGE_GRID and len({point.get("scale") for point in tested.points}) > 1


def _scored(scorer: Scorer, step: Step, measured: Mapping[int, Measured]) -> RatePoint:
    """NaN if the point failed on any image."""
    found = [one.outcomes[step] for one in measured.values() if isinstance(one, ItemResult) and step in one.outcomes]
    tallies = [one.tally for one in found if isinstance(one, Outcome)]
    if not tallies or len(tallies) < len(found):
        return np.nan, np.nan
    score = scorer.metric.unweighted(samples := scorer.metric.joined(tallies))[scorer.metric.names[0]]
    return float(bits_per_pixel(samples, np.ones(len(tallies)))), np.nan if score is None else score


class _Rounds:
    def __init__(self, config: EvalConfig, plan: Plan, show: bool) -> None:
        self._config, self._plan, self._show = config, plan, show
        self.measured: dict[int, Measured] = {}

    def run(self, wanted: Mapping[int, Sequence[Step]], title: str) -> None:
        """Add these steps to each item's result."""
        wanted = {n: steps for n, steps in wanted.items() if steps and not isinstance(self.measured.get(n), Failure)}
        works = [replace(self._plan.works[index], steps=tuple(steps)) for index, steps in wanted.items()]
        parts = measure(self._config, self._plan.evaluator, works, self._show, title) if works else []
        for index, part in zip(wanted, parts, strict=True):
            if isinstance(whole := self.measured.get(index), ItemResult) and isinstance(part, ItemResult):
                whole.outcomes.update(part.outcomes)
            else:
                self.measured[index] = part

    def score(self, step: Step) -> RatePoint:
        return _scored(self._plan.evaluator.scorers[step.network], step, self.measured)

    def next_steps(self, searches: Mapping[tuple[int, int], FrontSearch], done: set[Step]) -> set[Step]:
        steps, within = set(), self._config.within
        for (network, codec), search in searches.items():
            scores = {
                step.point: self.score(step)[1] for step in done if (step.network, step.codec) == (network, codec)
            }
            goal = self.score(Step(UNCOMPRESSED, 0, network))[1] - (within or _CURVE_LOSS)
            points = search.for_goal(scores, goal) if within else search.for_curve(scores, goal)
            steps |= {Step(codec, point, network) for point in points}
        return steps


def _searchable(config: EvalConfig, plan: Plan) -> dict[int, list[int]]:
    """For each network, the codecs whose points may be chosen among."""
    evaluator = plan.evaluator
    return {
        network: codecs
        for network, scorer in enumerate(evaluator.scorers)
        if scorer.network
        and not evaluator.job.of_clips
        and sum(network in work.scales for work in plan.works) >= FEWEST_IMAGES
        and (
            codecs := [
                n for n, one in scorer.codecs.items() if one.name != ANSWERS and (config.within or _is_large_grid(one))
            ]
        )
    }


def measure_in_rounds(config: EvalConfig, plan: Plan, show: bool) -> tuple[list[Measured], Searches]:
    """One result for each item. A point that was measured on the sample alone is in none of them."""
    evaluator, works, searchable = plan.evaluator, plan.works, _searchable(config, plan)
    if not searchable or not (config.quick or config.within):
        if searchable and show:
            print("for a first answer in under half of the time, add --quick or --within 1", file=sys.stderr)
        return measure(config, evaluator, works, show), {}
    order, samples = np.random.default_rng(0).permutation(len(works)).tolist(), {}
    for network in searchable:
        own = [index for index in order if network in works[index].scales]
        samples[network] = own[: max(_LEAST_SAMPLE, len(own) // _SAMPLE_SHARE)]
    sample, rounds = set[int]().union(*samples.values()), _Rounds(config, plan, show)
    rounds.run({index: evaluator.steps(works[index]) for index in sorted(sample)}, "sample")

    searches, records = {}, Searches()
    for network, codec in ((network, codec) for network, codecs in searchable.items() for codec in codecs):
        points = evaluator.scorers[network].codecs[codec].points
        sampled = [rounds.score(Step(codec, point, network)) for point in range(len(points))]
        if np.isfinite(sampled).all(1).any():
            searches[network, codec] = FrontSearch(points, sampled)
            records[network, codec] = Search(points=len(points), sample=len(samples[network]), within=config.within)

    rest = {index: evaluator.steps(work) for index, work in enumerate(works) if index not in sample}
    steps, done = rounds.next_steps(searches, set()), set[Step]()
    steps |= {step for own in rest.values() for step in own if (step.network, step.codec) not in searches}
    while steps:
        count = len({step[:2] for step in steps if step.codec != UNCOMPRESSED})
        title = f"{count} {'more ' * bool(done)}point{'s' * (count > 1)}"
        rounds.run({index: [step for step in own if step in steps] for index, own in rest.items()}, title)
        steps = rounds.next_steps(searches, done := done | steps)

    for result in (one for one in rounds.measured.values() if isinstance(one, ItemResult)):
        for step, outcome in list(result.outcomes.items()):
            if step not in done and isinstance(outcome, Outcome):
                del result.outcomes[step]
    return [rounds.measured[index] for index in range(len(works))], records
