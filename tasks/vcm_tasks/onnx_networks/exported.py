"""What exported detectors and classifiers share: the file, and the range and order of its input's colours."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from vcm.core.errors import VcmError
from vcm.core.interfaces import PixelNetwork, Traceable
from vcm.core.types import Pixels, Prediction, Size
from vcm.data.images import size_of
from vcm.system.files import digest
from vcm_tasks.framing import standardised
from vcm_tasks.onnx_networks.description import Description, input_size
from vcm_tasks.onnx_networks.export import Export
from vcm_tasks.onnx_networks.split import AUTO, SplitExport

_LUMA = (0.299, 0.587, 0.114)


class ExportedNetwork(PixelNetwork):
    def __init__(self, export: Export, described: Description, usual_size: Size) -> None:
        self._export, self._described = export, described
        self._size = input_size(export, described.size, usual_size)
        self._assume_colours((0,) * 3, (1,) * 3, bgr=False)

    def _assume_colours(self, mean: Sequence[float], deviation: Sequence[float], bgr: bool) -> None:
        self._mean, self._deviation = self._described.mean or mean, self._described.deviation or deviation
        self._bgr = bgr if self._described.bgr is None else self._described.bgr

    @abstractmethod
    def framed(self, image: Pixels) -> Tensor:
        """A batch of one in 0..255, at the input's size."""

    @abstractmethod
    def spanned(self, source: Size) -> Sequence[float]:
        """The input's corners, in the image's pixels."""

    @abstractmethod
    def answers(self, outputs: list[Tensor], source: Size) -> list[Prediction]: ...

    def predict_pixels(self, image: Pixels) -> list[Prediction]:
        return self.answers(self._export.run(self.normalise(self.framed(image))), size_of(image))

    def traceable(self) -> Traceable:
        export = self._export
        export.check_graph(self._probe())
        return Traceable(
            lambda rgb: export.traced(self.normalise(rgb), export.output_names), export.graph.weights, self._size
        )

    def split_at(self, cut: str) -> SplitExport:
        self._export.check_graph(self._probe())
        return SplitExport(self, self._export, self._size, cut)

    @cached_property
    def _split(self) -> SplitExport:
        return self.split_at(AUTO)

    def in_halves(self) -> SplitExport:
        return self._split

    def normalise(self, rgb: Tensor) -> Tensor:
        if self._export.is_grey:
            rgb = (rgb * rgb.new_tensor(_LUMA).view(3, 1, 1)).sum(1, keepdim=True).round()
        ordered, channels = rgb.flip(1) if self._bgr else rgb, rgb.shape[1]
        if self._export.takes_bytes:
            return ordered
        return standardised(ordered, self._mean[:channels], self._deviation[:channels])

    def _probe(self) -> Tensor:
        """An input whose outputs show their shapes and ranges."""
        noise = torch.rand(1, 3, self._size.height, self._size.width, generator=torch.Generator().manual_seed(0))
        return self.normalise(255 * noise)

    def _refusal(self, problem: str, outputs: list[Tensor]) -> VcmError:
        shapes = self._export.describe(self._probe(), outputs)
        return VcmError(f"{problem}: {shapes}; docs/networks.md lists the layouts, and the keys that describe one")

    def identity(self) -> dict[str, Any]:
        return {
            "onnx": self._export.digests,
            "task": self.task,
            "names": digest("\n".join(self.categories.values()).encode()),
            "size": list(self._size),
            "colours": ["BGR" if self._bgr else "RGB", *self._mean, *self._deviation],
        }

    def move_to(self, device: str) -> None:
        self._export.move_to(torch.device(device))

    def multiply_adds(self, image: Pixels) -> int | None:
        return self._export.multiply_adds(self._probe())
