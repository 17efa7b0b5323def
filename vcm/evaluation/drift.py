"""Whether accuracy sags between intra frames."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from vcm.core.errors import UsageError, VcmError
from vcm.core.options import parse_spec
from vcm.core.types import Point
from vcm.data.configs import load_settings
from vcm.evaluation.config import EvalConfig
from vcm.evaluation.evaluator import Evaluator
from vcm.evaluation.job import Failure, Measured, Step
from vcm.evaluation.plan import make_plans
from vcm.evaluation.runners.dispatch import measure
from vcm.metrics.metric import Metric
from vcm.report.privacy import hiding_secrets
from vcm.report.results import point_label

_PARTS = 4


@dataclass(frozen=True)
class Drift:
    """The frames whose age since an intra frame lies in one range, at one point of the codec."""

    point: Point
    first_age: int
    last_age: int
    accuracy: float
    all_intra: float
    """On the same frames, coded with an intra period of 1."""

    def __str__(self) -> str:
        figures = (
            f"{self.accuracy:.1f}, all intra {self.all_intra:.1f}, difference {self.accuracy - self.all_intra:+.1f}"
        )
        return f"{point_label(self.point)}, ages {self.first_age} to {self.last_age}: {figures}"


def drift(
    codec: str = "vcm:layer=base", intra_period: int = 64, *, progress: bool = True, **settings: Any
) -> list[Drift]:
    """Measure detection accuracy in each quarter of the intra period, beside that of all-intra coding.

    Args:
        codec: The spec of the codec under test, without `intra_period`.
        intra_period: The distance between intra frames.
        progress: Whether to show a progress bar.
        **settings: `data`, which names the clips, and other settings of `evaluate`, such as `network`.

    Returns:
        A row for each of the codec's points and each quarter. Accuracy is AP, or agreement if there are no labels.

    Example:
        >>> [row.accuracy - row.all_intra for row in vcm.drift(intra_period=32, data="street.mp4")]
    """
    if "intra_period" in parse_spec(codec)[1] or intra_period < 2:
        raise UsageError("give the intra period, of 2 or more, apart from the codec's spec")
    codecs = [f"{codec}{',' if ':' in codec else ':'}intra_period={period}" for period in (intra_period, 1)]
    config = load_settings(EvalConfig, None, {"task": "detection", "output": Path(), **settings, "codecs": codecs})
    with hiding_secrets(config.specs):
        (plan, *others), rows = make_plans(config, config.open_datasets()), list[tuple[int, Drift]]()
        job, scorer = plan.evaluator.job, plan.evaluator.scorers[0]
        if not job.of_clips or len(job.networks) > 1 or others:
            raise UsageError(f"{config.data}: drift is measured on clips, with one network")
        for ages in filter(len, np.array_split(np.arange(intra_period), _PARTS)):
            span = int(ages[0]), int(ages[-1])
            part = Evaluator(replace(job, scored_ages=(intra_period, *span)), plan.evaluator.cache, [scorer.network])
            clips = measure(config, part, plan.works, progress and not rows)
            for index, point in enumerate(scorer.codecs[0].points):
                scores = (_accuracy(scorer.metric, clips, Step(number, index, 0)) for number in range(2))
                rows.append((index, Drift(point, *span, *scores)))
    return [row for _, row in sorted(rows, key=lambda pair: pair[0]) if not np.isnan(row.accuracy)]


def _accuracy(metric: Metric, clips: list[Measured], step: Step) -> float:
    tallies = []
    for clip in clips:
        if isinstance(outcome := clip if isinstance(clip, Failure) else clip.outcomes[step], Failure):
            raise VcmError(outcome.message)
        tallies.append(outcome.tally)
    return np.nan if (score := metric.unweighted(metric.joined(tallies))[metric.names[0]]) is None else score
