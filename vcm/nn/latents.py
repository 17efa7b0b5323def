"""A base's coefficients as one tensor, from a stream or from a folder of streams."""

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils.data import Dataset

from vcm.api.streams import opened
from vcm.codec.bitstream.container import Stream
from vcm.codec.entropy.integers import UNIT
from vcm.codec.layers.base.codec import BaseCodec
from vcm.codec.layers.base.coder import step_size
from vcm.codec.model import Model, shipped_model
from vcm.codec.pipeline.decoder import decoded_frames, refuse_loss
from vcm.codec.wavelet.transform import Bands
from vcm.core.errors import StreamError, UsageError, VcmError
from vcm.system.files import PathLike, list_files

LATENT_CHANNELS = 3 + 9 + 4 * 9 + 16 * 3


def stacked(levels: Sequence[Bands]) -> Tensor:
    """The third level's low band and details, and the finer details with their places folded into channels."""
    (rows, columns), maps = levels[2].low.shape[2:], [levels[2].low]
    for level, side in ((2, 1), (1, 2), (0, 4)):
        details = levels[level].details
        padding = 0, side * columns - details.shape[3], 0, side * rows - details.shape[2]
        maps.append(F.pixel_unshuffle(F.pad(details, padding), side))
    return torch.cat(maps, 1)


def read_latent(stream: bytes | PathLike, *, model: Model | None = None) -> Tensor:
    """Entropy-decode a stream's base. No picture is made.

    Args:
        stream: The bytes or the path of an image's stream.
        model: The weights that it was encoded with, if they are your own.

    Returns:
        Its wavelet coefficients, as 96 channels at an eighth of the coded size. They are those of an image in 0..1,
        so their scale is the same at every quality.

    Example:
        >>> vcm.nn.read_latent("photo.vcm").shape
        torch.Size([96, 60, 80])
    """
    with opened(stream) as data:
        parsed = Stream.from_bytes(data)
        base = next((layer for layer in parsed.layers if layer.kind.name == "base"), None)
        if base is None:
            raise StreamError(f"the stream has no base, only: {parsed.names}; encode it for machines")
        codec = BaseCodec(model or shipped_model(), base, parsed.size, None, None)
        next(decoded_frames(parsed, [codec], refuse_loss))
    levels = [level.each(torch.from_numpy) for level in codec.latent.levels[:3]]
    return stacked(levels)[0] * (step_size(codec.latent.quality) / UNIT / 255)


class StreamDataset(Dataset[Any]):
    """The latents of image streams, for a `DataLoader`. Each is decoded when it is asked for.

    An item is a latent and its target, or the latent alone if there are no targets.

    Args:
        streams: A folder, or a list of paths or of bytes. If all of a folder's streams lie in subfolders, those name
            the `classes`, as in torchvision's `ImageFolder`.
        targets: One for each stream. A folder's streams are in the order of their paths.
        transform: Is applied to each latent. A crop lets streams of different sizes share a batch.
        model: The weights that the streams were encoded with, if they are your own.

    Example:
        >>> data = vcm.nn.StreamDataset("streams", transform=torchvision.transforms.CenterCrop(28))
        >>> latents, classes = next(iter(DataLoader(data, batch_size=32, shuffle=True, num_workers=4)))
    """

    def __init__(
        self,
        streams: PathLike | Iterable[bytes | PathLike],
        targets: Sequence[Any] | None = None,
        *,
        transform: Callable[[Tensor], Any] | None = None,
        model: Model | None = None,
    ) -> None:
        self.streams: Sequence[bytes | PathLike]
        self.targets, self.transform, self._model, self.classes = targets, transform, model, list[str]()
        if isinstance(streams, bytes):
            raise UsageError("a StreamDataset takes a folder or a list of streams; read_latent reads one stream")
        if isinstance(streams, str | os.PathLike):
            self.streams = paths = list_files(Path(streams), frozenset({".vcm"}), recursive=True)
            if not paths:
                raise VcmError(f"{streams}: not a folder with .vcm streams")
            if targets is None:
                self._label([path.relative_to(streams) for path in paths], streams)
        else:
            self.streams = list(streams)
        if self.targets is not None and len(self.targets) != len(self.streams):
            raise UsageError(f"there are {len(self.streams)} streams, but {len(self.targets)} targets")

    def _label(self, paths: Sequence[Path], folder: PathLike) -> None:
        loose = [path for path in paths if len(path.parts) == 1]
        if loose and len(loose) < len(paths):
            raise VcmError(f"{folder}: {loose[0]} lies outside the folders of the classes; move it, or give targets")
        if not loose:
            self.classes = sorted({path.parts[0] for path in paths})
            numbers = {name: number for number, name in enumerate(self.classes)}
            self.targets = [numbers[path.parts[0]] for path in paths]

    def __len__(self) -> int:
        return len(self.streams)

    def __getitem__(self, index: int) -> Any:
        latent = read_latent(self.streams[index], model=self._model)
        latent = self.transform(latent) if self.transform else latent
        return latent if self.targets is None else (latent, self.targets[index])
