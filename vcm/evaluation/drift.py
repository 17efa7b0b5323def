"""Whether accuracy sags between intra frames."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vcm.core.errors import UsageError, VcmError
from vcm.core.options import parse_spec
from vcm.core.types import Point
from vcm.data.configs import load_settings
from vcm.data.labels.formats import open_dataset
from vcm.evaluation.cache import open_cache
from vcm.evaluation.clip_evaluator import ClipEvaluator, measure_clips
from vcm.evaluation.config import EvalConfig
from vcm.evaluation.job import Failure, Outcome, Unreadable
from vcm.evaluation.plan import make_plan
from vcm.evaluation.run import measure_works
from vcm.report.privacy import hiding_secrets, without_secrets
from vcm.report.results import point_label
from vcm.system.cache_folder import cache_folder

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
    """Detection AP in each quarter of the intra period. Takes `data`, `network` and other settings of `evaluate`."""
    if "intra_period" in parse_spec(codec)[1] or intra_period < 2:
        raise UsageError("give the intra period, of 2 or more, apart from the codec's spec")
    codecs = [f"{codec}{',' if ':' in codec else ':'}intra_period={period}" for period in (intra_period, 1)]
    config = load_settings(EvalConfig, None, {"task": "detection", "output": Path(), **settings, "codecs": codecs})
    dataset = open_dataset(
        config.data, config.task, config.images, config.fps, split=config.split, format=config.format
    )
    with hiding_secrets(config.specs):
        plan = make_plan(config, dataset, open_cache(config.cache or cache_folder() / "evaluation"))
    if not isinstance(rig := plan.rig, ClipEvaluator) or len(rig.judges) > 1:
        raise UsageError(f"{config.data}: drift is measured on clips, with one network")
    rows, judge = list[tuple[int, Drift]](), rig.judges[0]
    for ages in filter(len, np.array_split(np.arange(intra_period), _PARTS)):
        rig.job = replace(rig.job, scored_ages=(intra_period, int(ages[0]), int(ages[-1])))
        clips = measure_clips(
            rig, plan.works, config.frames, partial(measure_works, config, rig, progress and not rows)
        )
        for index, point in enumerate(judge.entrants[0].points):
            scores = []
            for number in range(2):
                outcomes = [one if isinstance(one, Unreadable) else one[0].coded[number][index] for one in clips]
                for bad in (one for one in outcomes if isinstance(one, Failure | Unreadable)):
                    raise VcmError(without_secrets(bad.message, config.specs))
                samples = judge.metric.joined([one.tally for one in outcomes if isinstance(one, Outcome)])
                scores.append(float(judge.metric.score(samples, np.ones((1, len(clips))))[judge.metric.names[0]][0]))
            rows.append((index, Drift(point, int(ages[0]), int(ages[-1]), *scores)))
    return [row for _, row in sorted(rows, key=lambda pair: pair[0]) if not np.isnan(row.accuracy)]
