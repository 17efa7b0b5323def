"""Deciding what an evaluation measures: its networks, the items that each scores, and the anchors' further scale."""

import functools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from vcm.core.errors import UsageError, VcmError
from vcm.core.interfaces import Network, StoredCodec
from vcm.core.options import parse_spec
from vcm.core.registry import STOCK_NETWORKS, WHOLE_IMAGE_TASKS, lookup, make_network
from vcm.core.types import Size
from vcm.data.categories import ClassMatch, match_classes
from vcm.data.dataset import Dataset, Item
from vcm.data.images import size_of
from vcm.data.labels.orientation import read_header
from vcm.data.set_range import common_range
from vcm.evaluation.cache import Cache, open_cache
from vcm.evaluation.config import EvalConfig
from vcm.evaluation.evaluator import Evaluator
from vcm.evaluation.job import OWN_SCALE, Job, NetworkSetup, Work
from vcm.metrics.choose import AGREEMENT, UNCAPPED, metric_for
from vcm.metrics.picture import PERCEPTUAL, Fidelity
from vcm.metrics.precision import CocoPrecision
from vcm.system.cache_folder import cache_folder

SMALLEST_GRID_SCALE = 25
_NETWORK_HINTS = {"pose": "onnx:FILE or torchvision:keypointrcnn_resnet50_fpn", "semantic": "torchvision:fcn_resnet50"}


@dataclass(frozen=True)
class Plan:
    evaluator: Evaluator
    works: list[Work]
    left_out: list[int]
    """For each network, the number of images of classes that it does not score."""
    notes: list[str]
    beyond_limit: list[Work]
    """Not measured, but part of the set on which included results may have been."""


def make_plans(config: EvalConfig, datasets: Mapping[str, Dataset]) -> list[Plan]:
    """One for each task, whose data set is given. They share the networks, and through the cache their streams."""
    for spec in config.specs:  # A mistyped name should not wait for a network to load.
        lookup("codec" if spec in config.codecs else "network", parse_spec(spec)[0])
    if config.perceptual and "picture" not in config.tasks:
        raise UsageError("perceptual is for the task picture")
    if config.within and "picture" in config.tasks:
        raise UsageError("within is a loss against uncompressed, so it is not for the task picture")
    cache = open_cache(config.cache or cache_folder() / "evaluation")
    networks = _networks(config)
    return [
        _plan(config.model_copy(update={"task": task}), datasets[task], networks.get(task, {}), cache)
        for task in config.tasks
    ]


def _plan(config: EvalConfig, dataset: Dataset, networks: dict[str, Network], cache: Cache) -> Plan:
    codecs = tuple(dict.fromkeys(config.codecs))
    of_clips = dataset.items[0].clip is not None
    job = Job(config.task, (NetworkSetup(None),), codecs, config.device, dataset.protocol, of_clips)
    if config.task == "picture":
        works = [Work(item, {0: 100}) for item in dataset.items[: config.limit]]
        beyond = [Work(item, {0: 100}) for item in dataset.items[len(works) :]]
        if config.perceptual:
            job = replace(job, protocol=PERCEPTUAL)
            Fidelity().lpips  # noqa: B018  Fetched once, before any work.
        return _mapped_alike(Plan(_checked(Evaluator(job, cache), works), works, [0], [], beyond))

    if config.task == "retrieval" and not dataset.labelled:
        raise VcmError(f"{config.data}: retrieval needs class labels, which say what each query should find")
    matches = [match_classes(dataset, network, config.class_map, config.classes) for network in networks.values()]
    scorable = [_scorable(config, dataset, classes) for classes in matches]
    chosen = [set(indices[: config.limit]) for indices in scorable]
    works = []
    for index in sorted(set().union(*chosen)):
        size = _size(dataset.items[index])
        scales = {n: _seen_scale(network, size) for n, network in enumerate(networks.values()) if index in chosen[n]}
        works.append(Work(dataset.items[index], scales))
    others = [set(indices) - own for indices, own in zip(scorable, chosen, strict=True)]
    beyond = [
        Work(dataset.items[index], {n: 100 for n, own in enumerate(others) if index in own})
        for index in sorted(set().union(*others))
    ]
    setups = tuple(
        NetworkSetup(spec, classes, _further_scale([work.scales[number] for work in works if number in work.scales]))
        for number, (spec, classes) in enumerate(zip(networks, matches, strict=True))
    )
    protocol = dataset.protocol if dataset.labelled else AGREEMENT
    job = replace(job, networks=setups, protocol=protocol, keep_predictions=bool(config.write_back))
    job, notes = _uncapped_if_crowded(job, works)
    evaluator = Evaluator(job, cache, list(networks.values()))
    left_out = [len(dataset.items) - len(indices) for indices in scorable]
    return _mapped_alike(Plan(_checked(evaluator, works), works, left_out, notes, beyond))


def _uncapped_if_crowded(job: Job, works: Sequence[Work]) -> tuple[Job, list[str]]:
    """COCO's cap on detections is for sets that fit under it. Beyond it, a perfect detector would miss objects."""
    metric = metric_for(job.task, job.protocol)
    if job.protocol != "coco" or not isinstance(metric, CocoPrecision):
        return job, []
    scored = (setup.classes.translate(work.item).instances for setup in job.networks for work in works)
    counts = (Counter((one.category, one.frame) for one in instances if not one.crowd) for instances in scored)
    if (most := max(max(count.values(), default=0) for count in counts)) <= metric.cap:
        return job, []
    note = f"An image has {most} objects of one class, so all detections count, and not only COCO's best {metric.cap}."
    return replace(job, protocol=UNCAPPED), [note]


def _mapped_alike(plan: Plan) -> Plan:
    """One range for all deep images. With a range of its own, each would have another exposure."""
    items = [work.item for work in plan.works]
    chosen = items[0].sample_range or common_range(item.path for item in items if item.clip is None)
    if chosen is None:
        return plan
    note = "Deep samples from {:g} to {:g} were mapped from black to white, alike in all images".format(*chosen)
    advice = "" if items[0].sample_range else "; --sample-range sets another range"
    works, beyond = (
        [replace(work, item=replace(work.item, sample_range=chosen)) for work in some]
        for some in (plan.works, plan.beyond_limit)
    )
    return replace(plan, works=works, beyond_limit=beyond, notes=[f"{note}{advice}."])


def _networks(config: EvalConfig) -> dict[str, dict[str, Network]]:
    """For each task, the named networks that serve it, or else its stock network."""
    tasks = [task for task in config.tasks if task != "picture"]
    load, by_task = functools.cache(lambda spec: make_network(spec, config.device)), {}
    for spec in config.networks if tasks else ():
        if not any(map(load(spec).serves, tasks)):
            raise UsageError(f"{spec} is a network for {load(spec).task}, not for {' or '.join(tasks)}")
    for task in tasks:
        stock = STOCK_NETWORKS.get("detection" if task == "tracking" else task)
        specs = [spec for spec in config.networks if load(spec).serves(task)] or ([stock] if stock else [])
        if not specs:
            hint = _NETWORK_HINTS.get(task, "onnx:FILE")
            raise UsageError(f"the task {task} has no stock network; name one, such as {hint}")
        by_task[task] = {spec: load(spec) for spec in specs}
    return by_task


def _checked(evaluator: Evaluator, works: Sequence[Work]) -> Evaluator:
    """A codec may serve only some of the networks, as a feature layer does. But each must have a part in the run."""
    scorers = evaluator.scorers
    for scorer in scorers:
        for number, refusal in scorer.refusals.items():
            if not scorer.codecs or all(number in other.refusals for other in scorers):
                raise refusal if len(scorers) == 1 else UsageError(f"{scorer.setup.spec}: {refusal}")
    for tested in scorers[0].codecs.values():
        if isinstance(tested.codec, StoredCodec):
            tested.codec.check([work.item.name for work in works])
    return evaluator


def _scorable(config: EvalConfig, dataset: Dataset, classes: ClassMatch) -> list[int]:
    if not dataset.labelled:
        return list(range(len(dataset.items)))
    instances = [one for item in dataset.items for one in item.instances if one.category in classes.ids]
    if config.task in ("detection", "segmentation", "pose", "tracking") and not instances:
        raise VcmError(f"{config.data}: has no labelled object of the classes to score")
    if config.task == "segmentation" and not any(one.segmentation for one in instances):
        raise VcmError(f"{config.data}: its labels have boxes but no masks")
    if config.task == "pose" and not any(one.keypoints for one in instances):
        raise VcmError(f"{config.data}: its labels have boxes but no keypoints")
    kept = [
        n
        for n, item in enumerate(dataset.items)
        if config.task not in WHOLE_IMAGE_TASKS or item.category in classes.ids
    ]
    if not kept:
        raise VcmError(f"{config.data}: has no image of the classes to score")
    return kept


def _size(item: Item) -> Size | None:
    """From the labels or the file's header, if possible. None if the image is unreadable, which is reported later."""
    if known := item.clip.size if item.clip else item.size or read_header(item.path)[0]:
        return known
    try:
        return size_of(item.read())
    except VcmError:
        return None


def _seen_scale(network: Network, source: Size | None) -> int:
    """In percent, rounded up, so that the anchor gives the network all that it can see."""
    if source is None:
        return 100
    factor = max(seen / side for seen, side in zip(network.seen_size(source), source, strict=True))
    return min(100, max(1, math.ceil(100 * factor - 1e-9)))


def _further_scale(scales: Sequence[int]) -> int | str | None:
    if min(scales) >= SMALLEST_GRID_SCALE:
        return None
    return scales[0] if len(set(scales)) == 1 else OWN_SCALE
