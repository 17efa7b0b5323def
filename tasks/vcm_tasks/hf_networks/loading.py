"""The spec `hf:NAME`: a model of the Hugging Face hub or of a folder, with its own image processor."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import torch
from pydantic import PositiveInt

from vcm.core.class_names import check_count
from vcm.core.errors import UsageError, VcmError, naming
from vcm.core.interfaces import Network
from vcm.core.tensors import freeze
from vcm.data.text import read_names
from vcm_tasks.hf_networks.detr import Detr, DetrSplit, resnet_stages
from vcm_tasks.hf_networks.pretrained import Pretrained, pads, stop_cropping
from vcm_tasks.hf_networks.whole import WholeNetwork
from vcm_tasks.predictions import Score
from vcm_tasks.reduced_precision import Precision
from vcm_tasks.zoo_weights import first_line

_TASKS_BY_HEAD = {
    "ImageClassification": ("classification",),
    "ImageClassificationWithTeacher": ("classification",),
    "ObjectDetection": ("detection",),
    "SemanticSegmentation": ("semantic",),
    "InstanceSegmentation": ("segmentation", "semantic"),
    "UniversalSegmentation": ("segmentation", "semantic"),
    "Segmentation": ("segmentation", "semantic"),
}


@contextmanager
def _quiet_transformers() -> Iterator[Any]:
    try:
        import transformers
    except ImportError as error:
        raise VcmError("needs Transformers, which the extra `hf` installs: pip install transformers") from error
    logging = transformers.utils.logging
    verbosity, had_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield transformers
    except (VcmError, MemoryError):
        raise
    except Exception as error:  # The hub, the files and each model fail in ways of their own.
        raise VcmError(f"cannot load it from the hub or as a folder: {first_line(error)}") from error
    finally:
        logging.set_verbosity(verbosity)
        if had_bars:
            logging.enable_progress_bar()


def _load(name: str, revision: str, task: str | None) -> tuple[Any, Any, str]:
    """The model, its processor and its task. Neither code nor kernels are taken from the hub."""
    with _quiet_transformers() as transformers:
        config = transformers.AutoConfig.from_pretrained(name, revision=revision, trust_remote_code=False)
        architecture = (config.architectures or [config.model_type])[0]
        tasks = _TASKS_BY_HEAD.get(architecture.rpartition("For")[2])
        if tasks is None:
            raise UsageError(f"{architecture} is not a classifier, detector or segmenter of images")
        if task not in (None, *tasks):
            raise UsageError(f"{architecture} is for {' or '.join(tasks)}, not for {task}")
        processor = transformers.AutoImageProcessor.from_pretrained(name, revision=revision, trust_remote_code=False)
        model, loading = getattr(transformers, architecture).from_pretrained(
            name, revision=revision, dtype=torch.float32, use_kernels=False, output_loading_info=True
        )
    if missing := sorted(loading["missing_keys"]):
        raise VcmError(f"lacks {len(missing)} of the network's tensors, such as {missing[0]}")
    return model, processor, task or tasks[0]


def hf_network(
    name: str,
    task: Literal["classification", "detection", "segmentation", "semantic"] | None = None,
    split: DetrSplit | None = None,
    classes: Path | None = None,
    size: PositiveInt | None = None,
    score: Score | None = None,
    precision: Precision = "float32",
    revision: str = "main",
) -> Network:
    names = read_names(classes) if classes else None
    with naming(f"hf:{name}"):
        model, processor, own_task = _load(name, revision, task)
        freeze(model)
        if names:
            check_count(names, model.config.num_labels)
            model.config.id2label = dict(enumerate(names))
        if own_task != "classification":
            stop_cropping(processor)
        pretrained = Pretrained(model, processor, size, score, precision)
        if resnet_stages(model) and not pads(processor):
            return Detr(pretrained, split or "stage3")
        if split:
            raise UsageError("only a DETR detector on a ResNet can be split, and only if its processor has no pad_size")
        return WholeNetwork(pretrained, own_task)
