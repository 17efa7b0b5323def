"""detectron2's Faster, Mask and Keypoint R-CNN with a feature pyramid, MPEG's X101-FPN among them."""

from pathlib import Path
from typing import Any

import torch
from PIL import Image
from pydantic import PositiveInt
from torch import Tensor
from torch.nn import functional as F

from vcm.core.errors import UsageError, VcmError
from vcm.core.tensors import freeze, to_batch
from vcm.core.types import Features, Pixels, Prediction, Size
from vcm.data.images import resize, size_of
from vcm.data.text import read_names
from vcm.system.cache_folder import cache_folder
from vcm.system.files import digest, make_folder
from vcm_tasks.coco_categories import COCO_CATEGORIES
from vcm_tasks.cutting import with_parts
from vcm_tasks.predictions import Score
from vcm_tasks.pyramid import PyramidDetector, PyramidSplit
from vcm_tasks.zoo_weights import HUB, RANDOM, from_hub, load_state, read_state, seeded

_INSTALL = "micromamba create -n vcm -c conda-forge python=3.12 'detectron2=*=cpu*' pip"


def _config(name: str) -> Any:
    """A config of the model zoo, or a YAML file."""
    try:
        from detectron2 import model_zoo
        from detectron2.config import get_cfg
    except ImportError as error:
        raise VcmError(
            f"detectron2:{name}: needs detectron2 ({error}); install vcm into an environment from: {_INSTALL}"
        ) from error
    try:
        path = name if Path(name).is_file() else model_zoo.get_config_file(f"{name.removesuffix('.yaml')}.yaml")
    except RuntimeError as error:
        raise UsageError(f"detectron2:{name}: neither a file nor a config of detectron2's model zoo") from error
    config = get_cfg()
    config.merge_from_file(path, allow_unsafe=False)
    if config.MODEL.META_ARCHITECTURE != "GeneralizedRCNN" or "fpn" not in config.MODEL.BACKBONE.NAME:
        raise UsageError(f"detectron2:{name}: only R-CNN models with a feature pyramid can be split")
    return config


def _zoo_weights(name: str) -> Path:
    from detectron2 import model_zoo

    try:
        url = model_zoo.get_checkpoint_url(f"{name.removesuffix('.yaml')}.yaml")
    except RuntimeError as error:
        raise VcmError(
            f"detectron2:{name}: the model zoo has no weights for it; add weights=FILE to the spec"
        ) from error
    path = make_folder(cache_folder() / "detectron2") / url.rpartition("/")[2]
    if not path.exists():
        from_hub(f"detectron2:{name}", lambda: torch.hub.download_url_to_file(url, str(path)), url)
    return path


class Detectron2Network(PyramidDetector):
    """`split=fpn` codes P2 to P5, as MPEG's feature coding does; `split=backbone` codes res2 to res5.

    The least `score` is the config's unless one is given: 0.05 for the zoo's COCO models, as in MPEG's conditions.
    """

    def __init__(
        self,
        name: str,
        split: PyramidSplit = "fpn",
        weights: str = HUB,
        classes: Path | None = None,
        size: PositiveInt | None = None,
        score: Score | None = None,
    ) -> None:
        self._config = config = _config(name)
        from detectron2.modeling import build_model

        self.task = "segmentation" if config.MODEL.MASK_ON else "pose" if config.MODEL.KEYPOINT_ON else "detection"
        stock = {1: "person"} if config.MODEL.KEYPOINT_ON else COCO_CATEGORIES
        self.categories = dict(enumerate(read_names(classes))) if classes else stock
        config.MODEL.DEVICE, config.MODEL.ROI_HEADS.NUM_CLASSES = "cpu", len(self.categories)
        if score is not None:
            config.MODEL.ROI_HEADS.SCORE_THRESH_TEST = score
        if size:
            config.INPUT.MIN_SIZE_TEST, config.INPUT.MAX_SIZE_TEST = size, size * 1333 // 800
        with seeded():
            self.module = self._model = build_model(config)
        if weights != RANDOM:
            path = _zoo_weights(name) if weights == HUB else Path(weights)
            load_state(self.module, read_state(path), path)
        self._split, self.alignment = split, self._model.backbone.size_divisibility
        freeze(self.module)
        self.feature_shapes = self._probe_shapes()

    def identity(self) -> dict[str, Any]:
        return {**super().identity(), "config": digest(self._config.dump().encode())}

    def content_size(self, source: Size) -> Size:
        scale = min(self._config.INPUT.MIN_SIZE_TEST / min(source), self._config.INPUT.MAX_SIZE_TEST / max(source))
        return Size(*(max(1, int(side * scale + 0.5)) for side in source))

    def preprocess(self, image: Pixels) -> Tensor:
        content, padded = self.content_size(size_of(image)), self.input_size(size_of(image))
        resized = self.normalise(to_batch(resize(image, content, Image.Resampling.BILINEAR)))
        return F.pad(resized, (0, padded.width - content.width, 0, padded.height - content.height))

    def normalise(self, rgb: Tensor) -> Tensor:
        ordered = rgb.flip(1) if self._config.INPUT.FORMAT == "BGR" else rgb
        return (ordered - self._model.pixel_mean.to(rgb)) / self._model.pixel_std.to(rgb)

    def front(self, batch: Tensor) -> Features:
        if self._split == "backbone":
            return dict(self._model.backbone.bottom_up(batch))
        return {name: x for name, x in self._model.backbone(batch).items() if name != "p6"}

    def tail(self, features: Features) -> Features:
        if self._split == "backbone":
            levels = with_parts(self._model.backbone, bottom_up=torch.nn.Identity())(features)
        else:
            levels = {**features, "p6": self._model.backbone.top_block(features["p5"])[0]}
        proposer = self._model.proposal_generator
        objectness, _ = proposer.rpn_head([levels[name] for name in proposer.in_features])
        return levels | {f"objectness/{number}": x for number, x in enumerate(objectness)}

    def postprocess(self, outputs: Features, source: Size) -> list[Prediction]:
        from detectron2.modeling.postprocessing import detector_postprocess
        from detectron2.structures import ImageList

        blank = outputs["p5"].new_zeros(()).expand(1, 3, *self.input_size(source)[::-1])
        images = ImageList(blank, [self.content_size(source)[::-1]])
        proposals, _ = self._model.proposal_generator(images, outputs)
        (found,), _ = self._model.roi_heads(images, outputs, proposals)
        found = detector_postprocess(found, source.height, source.width)
        ids = list(self.categories)
        masks, keypoints = (found.get_fields().get(name) for name in ("pred_masks", "pred_keypoints"))
        if keypoints is not None:  # COCO counts from the first pixel's centre, and detectron2 from its corner.
            keypoints = keypoints - keypoints.new_tensor([0.5, 0.5, 0])
        categories = [ids[index] for index in found.pred_classes.tolist()]
        return self._predictions(found.pred_boxes.tensor, found.scores, categories, masks, keypoints)
