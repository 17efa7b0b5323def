"""An evaluation from start to finish."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vcm.core.errors import UsageError, VcmError
from vcm.core.options import parse_spec
from vcm.core.registry import DEFAULT_NETWORKS, DEFAULT_TRACKER, lookup, make_network
from vcm.core.tensors import count_multiply_adds
from vcm.core.types import Point
from vcm.data.categories import ClassMatch, match_classes
from vcm.data.configs import load_settings
from vcm.data.dataset import Dataset, Item
from vcm.data.images import size_of
from vcm.data.labels.formats import FIFTYONE_PREFIXES, open_dataset
from vcm.evaluation.cache import Cache, cache_key
from vcm.evaluation.clip_evaluator import ClipEvaluator, measure_clips
from vcm.evaluation.cluster import measure_on_cluster
from vcm.evaluation.config import EvalConfig
from vcm.evaluation.evaluator import Evaluator, ImageResult, Job, Outcome, Rig, Unreadable
from vcm.evaluation.examples import make_examples
from vcm.evaluation.local import measure_locally, one_thread
from vcm.metrics.metric import Metric, bits_per_pixel, join_tallies
from vcm.report.merge import include_curves
from vcm.report.results import (
    RESULTS_FILE,
    Curve,
    DatasetRecord,
    Measurement,
    NetworkRecord,
    Results,
    Seconds,
    results_file,
)
from vcm.report.write import write_sections
from vcm.system.files import PathLike, cache_folder, make_folder, refuse_overwriting
from vcm.system.progress import progress_bar
from vcm.system.versions import versions

COMPUTE_IMAGE = np.full((480, 640, 3), 128, np.uint8)


def evaluate(config: PathLike | None = None, *, progress: bool = True, **settings: Any) -> Results:
    """Measure codecs on a task, and write the results and their report.

    Settings come from a YAML config, from keywords, or from both; `task`, `data`, `codecs` and `output` are needed.
    Images that cannot be read are left out for every codec and listed in `Results.dataset.unreadable`.
    """
    checked = load_settings(EvalConfig, config, settings)
    return evaluate_dataset(checked, open_dataset(checked.data, checked.task, checked.images, checked.fps), progress)


def evaluate_dataset(config: EvalConfig, dataset: Dataset, progress: bool = True) -> Results:
    if config.write_back and not config.data.startswith(FIFTYONE_PREFIXES):
        raise UsageError("write_back needs FiftyOne data")
    for source in (Path(config.data), *map(results_file, config.include)):
        refuse_overwriting(source, config.output / RESULTS_FILE)
    included = [Results.load(path) for path in config.include]
    evaluator = _evaluator(config, dataset)
    items = _scorable_items(config, dataset, evaluator.job.classes)
    left_out, items = len(dataset.items) - len(items), items[: config.limit]
    make_folder(config.output)

    if isinstance(evaluator, ClipEvaluator):
        measured = measure_clips(evaluator, items, config.frames, partial(_measure, config, evaluator, progress))
    else:
        measured = _measure(config, evaluator, progress, items)
    unreadable = [result.message for result in measured if isinstance(result, Unreadable)]
    scored = [(item, result) for item, result in zip(items, measured, strict=True) if isinstance(result, ImageResult)]
    if not scored:
        raise VcmError(unreadable[0])
    record = DatasetRecord(
        name=dataset.name,
        format=dataset.format,
        protocol=dataset.protocol,
        images=len(scored),
        frames=sum(result.frames for _, result in scored),
        digest=cache_key([result.digest for _, result in scored], sorted(set(evaluator.job.classes.ids.values()))),
        model_labelled=evaluator.job.model_labelled,
        classes=config.classes,
        unmatched_classes=list(evaluator.job.classes.unmatched),
        images_of_other_classes=left_out,
        unreadable=unreadable,
    )
    with one_thread():
        results = _results(config, evaluator, record, [result for _, result in scored])
        if isinstance(evaluator, Evaluator):
            results.examples = make_examples(evaluator, [item for item, _ in scored], results.curves, config.examples)
    if config.write_back:
        from vcm.evaluation.write_back import write_back

        write_back(config.data, config.write_back, results, scored)
    results.save(config.output)
    for path, other in zip(config.include, included, strict=True):
        include_curves(results, other, path)
    write_sections([results], config.output, config)
    return results


def _evaluator(config: EvalConfig, dataset: Dataset) -> Rig:
    of_clips = dataset.items[0].clip is not None
    if of_clips and config.ray:
        raise UsageError("clips are measured on one machine; leave out the Ray address")
    job = Job(config.task, None, tuple(dict.fromkeys(config.codecs)), config.device, dataset.protocol)
    cache = Cache(config.cache or cache_folder() / "evaluation")
    for codec in job.codecs:  # A mistyped name should not wait for a network to load.
        lookup("codec", parse_spec(codec)[0])
    if config.task == "picture":
        return Evaluator(job, cache)
    task = "detection" if config.task == "tracking" else config.task
    spec = config.network or DEFAULT_NETWORKS.get(task)
    if spec is None:
        raise UsageError(f"the task {config.task} has no stock network; name one, such as torchvision:fcn_resnet50")
    network = make_network(spec, config.device)
    if network.task != task and (network.task, task) != ("segmentation", "detection"):
        raise UsageError(f"{spec} is a network for {network.task}, not for {config.task}")
    classes = match_classes(dataset, network, config.class_map, config.classes)
    job = replace(
        job,
        network=spec,
        classes=classes,
        model_labelled=not dataset.labelled,
        keep_predictions=bool(config.write_back),
    )
    return (ClipEvaluator if of_clips else Evaluator)(job, cache, network)


def _scorable_items(config: EvalConfig, dataset: Dataset, classes: ClassMatch) -> list[Item]:
    if config.task == "picture" or not dataset.labelled:
        return list(dataset.items)
    instances = [one for item in dataset.items for one in item.instances if one.category in classes.ids]
    if config.task in ("detection", "segmentation", "tracking") and not instances:
        raise VcmError(f"{config.data}: has no labelled object of the classes to score")
    if config.task == "segmentation" and not any(one.segmentation for one in instances):
        raise VcmError(f"{config.data}: its labels have boxes but no masks")
    return [item for item in dataset.items if config.task != "classification" or item.category in classes.ids]


def _measure(config: EvalConfig, evaluator: Rig, show: bool, items: Sequence[Any]) -> list[Any]:
    if config.ray and isinstance(evaluator, Evaluator):
        finished = measure_on_cluster(evaluator, items, config.ray)
    else:
        finished = measure_locally(evaluator, items, config.workers)
    unit = "image" if isinstance(evaluator, Evaluator) else "point"
    results = {}
    with progress_bar(config.task, len(items), show, unit=unit) as bar, closing(finished):
        for index, result in finished:
            results[index] = result
            bar.update()
    return [results[index] for index in range(len(items))]


def _measurement(metric: Metric, point: Point, outcomes: Sequence[Outcome]) -> Measurement:
    samples, weights = join_tallies([outcome.tally for outcome in outcomes]), np.ones((1, len(outcomes)))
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


def _results(config: EvalConfig, evaluator: Rig, dataset: DatasetRecord, images: Sequence[ImageResult]) -> Results:
    curves = [
        Curve(
            spec=spec,
            name=parse_spec(spec)[0],
            identity=evaluator.identities[number],
            multiply_adds=None if dataset.frames else codec.compute(COMPUTE_IMAGE),
            points=[
                _measurement(evaluator.metric, point, [image.coded[number][index] for image in images])
                for index, point in enumerate(codec.points())
            ],
        )
        for number, (spec, codec) in enumerate(zip(evaluator.job.codecs, evaluator.codecs, strict=True))
    ]
    results = Results(
        task=config.task,
        metrics=list(evaluator.metric.names),
        dataset=dataset,
        curves=curves,
        settings=config.model_dump(mode="json"),
        versions=versions(),
    )
    if (network := evaluator.network) is not None:
        multiply_adds = count_multiply_adds(lambda: network.predict(COMPUTE_IMAGE, size_of(COMPUTE_IMAGE)))
        tracker = {"tracker": lookup("tracker", DEFAULT_TRACKER).identity()} if config.task == "tracking" else {}
        results.network = NetworkRecord(
            spec=str(evaluator.job.network), identity=network.identity() | tracker, multiply_adds=multiply_adds
        )
        results.uncompressed = _measurement(
            evaluator.metric, {}, [image.uncompressed for image in images if image.uncompressed]
        )
    return results
