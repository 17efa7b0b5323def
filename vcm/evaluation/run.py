"""An evaluation from start to finish."""

import sys
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import loky

from vcm.core.errors import UsageError, VcmError
from vcm.data.configs import load_settings
from vcm.data.dataset import Dataset
from vcm.data.labels.formats import FIFTYONE_PREFIXES, open_dataset
from vcm.evaluation.cache import cache_key, open_cache
from vcm.evaluation.clip_evaluator import ClipEvaluator, measure_clips
from vcm.evaluation.cluster import measure_on_cluster
from vcm.evaluation.collect import collect, failures_of
from vcm.evaluation.config import EvalConfig
from vcm.evaluation.evaluator import Evaluator
from vcm.evaluation.examples import make_examples
from vcm.evaluation.job import Failure, ImageResult, Measured, Unreadable, Work
from vcm.evaluation.judge import Rig, needs_network, runs_on_gpu, uses_gpu
from vcm.evaluation.local import Finished, measure_locally, one_thread
from vcm.evaluation.plan import Plan, make_plan
from vcm.report.folder import REPORT_FILES, ResultsFolder
from vcm.report.merge import include_curves
from vcm.report.privacy import hiding_secrets, redact, without_secrets
from vcm.report.results import RESULTS_FILE, SAMPLES_FILE, DatasetRecord, Results, results_file
from vcm.report.write import write_sections
from vcm.system.addresses import shown
from vcm.system.cache_folder import cache_folder
from vcm.system.files import PathLike, make_folder, refuse_overwriting
from vcm.system.progress import progress_bar


def evaluate(config: PathLike | None = None, *, progress: bool = True, **settings: Any) -> Results:
    """Measure codecs on a task, and write the results and their report.

    Settings come from a YAML config, from keywords, or from both; `task`, `data`, `codecs` and `output` are needed.
    Images that cannot be read are left out for every codec and listed in `Results.dataset.unreadable`, and points
    that fail in `Results.failures`. With several networks, `Results.by_network` has the results of each.
    """
    checked = load_settings(EvalConfig, config, settings)
    choices = checked.model_dump(include={"split", "format", "sample_range"})
    dataset = open_dataset(checked.data, checked.task, checked.images, checked.fps, **choices)
    return evaluate_dataset(checked, dataset, progress)


def evaluate_dataset(config: EvalConfig, dataset: Dataset, progress: bool = True) -> Results:
    if config.write_back and not config.data.startswith(FIFTYONE_PREFIXES):
        raise UsageError("write_back needs FiftyOne data")
    for source in (Path(config.data), *map(results_file, config.include)):
        refuse_overwriting(source, config.output / RESULTS_FILE)
    ResultsFolder(config.output).refuse_foreign([RESULTS_FILE, SAMPLES_FILE, *REPORT_FILES])
    included = [redact(Results.load(path)) for path in config.include]
    with hiding_secrets(config.specs):
        results = _measured(config, dataset, progress)
    own = results.files()
    for path, other in zip(config.include, included, strict=True):
        include_curves(results, other, path)
    write_sections(results.by_network, config.output, config, beside=own)
    return results


def _measured(config: EvalConfig, dataset: Dataset, progress: bool) -> Results:
    plan = make_plan(config, dataset, open_cache(config.cache or cache_folder() / "evaluation"))
    make_folder(config.output)
    if progress:
        print(f"{shown(dataset.name)}: {dataset.describe()}", file=sys.stderr)

    if isinstance(plan.rig, ClipEvaluator):
        measured = measure_clips(
            plan.rig, plan.works, config.frames, partial(measure_works, config, plan.rig, progress)
        )
    else:
        measured = measure_works(config, plan.rig, progress, plan.works)
    with one_thread():
        results = redact(_results(config, dataset, plan, measured))
    if config.write_back:
        from vcm.evaluation.write_back import write_back

        write_back(config.data, config.write_back, plan, measured)
    return results


def _on_gpu(rig: Rig) -> bool:
    return uses_gpu(rig.job.device) or any(map(runs_on_gpu, rig.job.codecs))


def _wait(
    title: str, finished: Generator[Finished, None, None], count: int, show: bool, unit: str, specs: list[str]
) -> list[Any]:
    results, warned = {}, False
    with progress_bar(title, count, show, unit=unit) as bar, closing(finished):
        for index, result in finished:
            results[index] = result
            if show and not warned and (failure := _first_failure(result)):
                bar.write(
                    f"a point failed, and the others go on: {without_secrets(failure.message, specs)!r}", sys.stderr
                )
                warned = True
            bar.update()
    return [results[index] for index in range(count)]


def _first_failure(result: Any) -> Failure | None:
    outcomes = []
    for one in result.values() if isinstance(result, dict) else ():
        outcomes += (
            [outcome for own in one.coded.values() for outcome in own] if isinstance(one, ImageResult) else [one]
        )
    return next((one for one in outcomes if isinstance(one, Failure)), None)


def measure_works(config: EvalConfig, rig: Rig, show: bool, works: Sequence[Any]) -> list[Any]:
    """Each worker loads every network, so a GPU gets one. Before it, all cores code the streams that need none."""
    wait = partial(_wait, count=len(works), show=show, unit="point" if rig.of_clips else "image", specs=config.specs)
    if config.ray and isinstance(rig, Evaluator | ClipEvaluator):
        return wait(config.task, measure_on_cluster(rig, works, config.ray))
    if config.workers or not _on_gpu(rig):
        return wait(config.task, measure_locally(rig, works, config.workers))
    entrants = [one for judge in rig.judges for one in judge.entrants.values()]
    plain = any(not needs_network(one.codec) and not runs_on_gpu(one.spec) for one in entrants)
    if plain and rig.cache.writable and min(loky.cpu_count(), len(works)) > 1:
        coders = type(rig)(replace(rig.job, codes_only=True), rig.cache)
        wait("coding", measure_locally(coders, works, None))
    return wait(config.task, measure_locally(rig, works, 1))


def _results(config: EvalConfig, dataset: Dataset, plan: Plan, measured: Sequence[Measured]) -> Results:
    rig, by_network, lost = plan.rig, list[Results](), list[str]()
    for number, judge in enumerate(rig.judges):
        own = [(work, one) for work, one in zip(plan.works, measured, strict=True) if number in work.scales]
        unreadable = [one.message for _, one in own if isinstance(one, Unreadable)]
        scored: list[tuple[Work, ImageResult]] = [(work, one[number]) for work, one in own if isinstance(one, dict)]
        if not scored:
            raise VcmError(unreadable[0])
        images, classes = [image for _, image in scored], judge.brief.classes
        record = DatasetRecord(
            name=dataset.name,
            format=dataset.format,
            protocol=rig.job.protocol,
            images=len(images),
            frames=sum(image.frames for image in images),
            digest=cache_key([image.digest for image in images], sorted(set(classes.ids.values()))),
            split=dataset.split,
            found=dataset.describe(),
            notes=[*dataset.notes, *plan.notes],
            model_labelled=rig.job.model_labelled,
            classes=config.classes,
            unmatched_classes=list(classes.unmatched),
            images_of_other_classes=plan.left_out[number],
            unreadable=unreadable,
        )
        if (results := collect(config, rig.job, judge, record, images)) is None:
            prefix = f"{judge.brief.network}: " * (len(rig.judges) > 1)
            lost += [prefix + message for message in failures_of(judge, images) or ["no codec has a point to measure"]]
            continue
        if not rig.of_clips:
            results.examples = make_examples(rig, number, [work for work, _ in scored], results, config.examples)
        by_network.append(results)
    if not by_network:
        raise VcmError(lost[0])
    results, *others = by_network
    results.other_networks = others
    results.failures += lost
    return results
