"""Exported detectors, with masks or keypoints if they have them."""

from collections.abc import Sequence
from typing import Any

import torch
from pydantic import PositiveInt
from torch import Tensor
from torch.nn import functional as F

from vcm.core.errors import VcmError, naming
from vcm.core.types import Pixels, Prediction, Size
from vcm.data.images import size_of
from vcm_tasks.coco_categories import COCO_CATEGORIES
from vcm_tasks.masks import paste_mask
from vcm_tasks.onnx_networks.boxes import BoxForm
from vcm_tasks.onnx_networks.description import Description, stated
from vcm_tasks.onnx_networks.export import Export
from vcm_tasks.onnx_networks.exported import ExportedNetwork
from vcm_tasks.onnx_networks.layouts import CONVENTIONS, DetectorLayout, recognise
from vcm_tasks.onnx_networks.letterbox import Letterbox
from vcm_tasks.onnx_networks.reader import Objects, Reader
from vcm_tasks.predictions import object_predictions

_COCO_KEYPOINTS = (17, 3)


def _of_rank(outputs: list[Tensor], rank: int) -> Tensor | None:
    """The first image's part of the only output with this many dimensions."""
    found = [output for output in outputs if output.ndim == rank]
    return found[0][0] if len(found) == 1 and len(found[0]) else None


class ExportedDetector(ExportedNetwork):
    def __init__(
        self,
        export: Export,
        described: Description,
        layout: DetectorLayout | None,
        keypoints: tuple[int, int] | None,
        score: float | None,
        overlap: float | None,
        form: BoxForm | None,
    ) -> None:
        super().__init__(export, described, Size(640, 640))
        outputs = export.run(self._probe())
        output, prototypes = _of_rank(outputs, 3), _of_rank(outputs, 4)
        self._keypoints = keypoints or stated(export, "kpt_shape", tuple[PositiveInt, PositiveInt])
        if described.task == "pose" and not self._keypoints:
            self._keypoints = _COCO_KEYPOINTS
        if self._keypoints and self._keypoints[1] not in (2, 3):
            raise VcmError(f"a keypoint has 2 or 3 values, not {self._keypoints[1]}; write keypoints=17x3")
        own_task = "pose" if self._keypoints else "detection" if prototypes is None else "segmentation"
        self.task = described.task or own_task
        if self.task not in (own_task, "detection"):
            raise self._refusal(f"it has no outputs for {self.task}", outputs)
        coefficients = 0 if prototypes is None else len(prototypes)
        extras = self._keypoints[0] * self._keypoints[1] if self._keypoints else coefficients
        is_guessed = layout is None
        if output is not None and is_guessed:
            layout = recognise(output, self._size, len(described.names or ()), extras, export.metadata)
        if output is None or layout is None:
            raise self._refusal("unknown layout", outputs)
        self._reader = Reader.of(layout, output, self._size, extras, score, overlap, form)
        if not self._reader.fits(output):
            raise self._refusal(f"unknown layout, whose columns are not those of {layout}", outputs)
        if is_guessed and not self._reader.covers_input(output):
            raise self._refusal(f"unknown layout, whose boxes do not lie over the input as those of {layout}", outputs)
        self._reading = self._reader.identity(output) | {"keypoints": list(self._keypoints or ())}
        count = self._reader.class_count(output)
        if described.names and count not in (None, len(described.names)):
            raise self._refusal(f"{len(described.names)} classes are named, but as {layout} it has {count}", outputs)
        self.categories = dict(enumerate(described.names or self._usual_names(count)))
        if CONVENTIONS[layout].raw_bgr:
            self._assume_colours((0,) * 3, (1 / 255,) * 3, bgr=True)

    def _usual_names(self, count: int | None) -> list[str]:
        if self._keypoints and count in (1, None):
            return ["person"]
        if count is None:
            raise VcmError("it does not say what its classes are; add classes=FILE, with one name a line")
        return list(COCO_CATEGORIES.values()) if count == len(COCO_CATEGORIES) else [str(n) for n in range(count)]

    def identity(self) -> dict[str, Any]:
        shrinking = {"shrinking": "area"} if CONVENTIONS[self._reader.layout].shrinks_by_area else {}
        return {**super().identity(), **self._reading, **shrinking}

    def _letterbox(self, source: Size) -> Letterbox:
        return Letterbox(source, self._size, CONVENTIONS[self._reader.layout].placement)

    def seen_size(self, source: Size) -> Size:
        return self._letterbox(source).content

    def framed(self, image: Pixels) -> Tensor:
        return self._letterbox(size_of(image)).fit(image, CONVENTIONS[self._reader.layout].shrinks_by_area)

    def spanned(self, source: Size) -> Sequence[float]:
        return self._letterbox(source).to_source(torch.tensor([(0.0, 0.0), self._size])).flatten().tolist()

    def answers(self, outputs: list[Tensor], source: Size) -> list[Prediction]:
        letterbox = self._letterbox(source)
        by_rank = {output.ndim: output[0] for output in outputs if output.ndim in (3, 4)}
        with naming(self._export.path):
            found = self._reader.read(by_rank[3])
        if unnamed := set(found.classes.tolist()) - set(self.categories):
            raise VcmError(f"the network gave class {max(unnamed)}, but has names for just {len(self.categories)}")
        corners = letterbox.into_source(found.corners.reshape(-1, 2, 2)).flatten(1)
        masks = self._masks(found, corners, by_rank[4], source) if self.task == "segmentation" else None
        keypoints = None
        if self.task == "pose":
            points = found.extras.reshape(-1, *self._keypoints)
            scores = F.pad(points, (0, 1), value=1.0)[..., 2:3]
            places = self._reader.keypoints(by_rank[3], points[..., :2])
            keypoints = torch.cat([letterbox.into_source(places), scores], 2)
        return object_predictions(self.categories, corners, found.scores, found.classes.tolist(), masks, keypoints)

    def _masks(self, found: Objects, corners: Tensor, prototypes: Tensor, source: Size) -> list[dict[str, Any]]:
        """Each is a weighted sum of prototypes that span the whole input, cut to its box."""
        region, logits = self.spanned(source), torch.tensordot(found.extras, prototypes, 1)
        return [paste_mask(one, region, source, box) for one, box in zip(logits, corners.tolist(), strict=True)]
