"""Short runs of cropped frames for training: from real clips, and from photos set in motion."""

from collections.abc import Sequence
from functools import cache, partial
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from vcm.core.tensors import to_batch
from vcm.data.images import read_image
from vcm.data.labels.sequences import find_clips
from vcm.data.video.reader import Clip, open_clip
from vcm.training.photos import Split, random_crop
from vcm.training.recipe import Source

_MARGIN = 16


class Clips(Split):
    """Each source holds video files, or a folder of frames for each clip."""

    def __init__(self, sources: Sequence[Source], held: int) -> None:
        super().__init__(sources, held, partial(find_clips, frames_are_a_clip=True), "clips")
        self._opened = cache(self._open)

    @staticmethod
    def _open(path: Path) -> tuple[Clip, int]:
        clip = open_clip(path)
        return clip, clip.count()

    def run(
        self, path: Path, frames: int, gap: int, side: int, long_side: tuple[int, int], random: np.random.Generator
    ) -> Tensor:
        """The same crop of frames `gap` apart, forwards or backwards. A short clip swings to and fro."""
        clip, length = self._opened(path)
        images = list(islice(clip.frames(int(random.integers(max(1, length - (frames - 1) * gap))), gap), frames))
        crop = random_crop(images[0], side, long_side, random)
        crops = [to_batch(crop.of(image)) for image in images[:: random.choice([1, -1])]]
        return torch.cat(list(islice(cycle(crops + crops[-2:0:-1]), frames)))


def moving_photo(
    path: Path,
    frames: int,
    gap: int,
    side: int,
    long_side: tuple[int, int],
    random: np.random.Generator,
    pan: float = 0,
) -> Tensor:
    """A photo with a few soft regions that slide on their own.

    The camera is still or slow, unless `pan` gives the most pixels that it moves a frame.
    """
    photo = read_image(path)
    padded = side + 2 * _MARGIN
    picture = to_batch(random_crop(photo, padded, long_side, random).of(photo))
    places = torch.stack(torch.meshgrid(*[torch.arange(side) + _MARGIN + 0.5] * 2, indexing="xy"), -1)

    def vector(low: float, high: float) -> Tensor:
        return torch.from_numpy(random.uniform(low, high, 2)).float()

    speed = vector(-1.5, 1.5) + (places - padded / 2) * random.uniform(-0.005, 0.005)
    speed *= random.random() * pan / 1.5 if pan else random.random() < 0.3
    for _ in range(random.integers(4)):
        distance = ((places - vector(0, padded)) / vector(side / 10, side / 3)).norm(dim=2, keepdim=True)
        speed = speed + (4 - 3 * distance).clamp(0, 1) * vector(-2.5, 2.5) * random.random()
    times = (torch.arange(frames) - frames / 2).view(-1, 1, 1, 1) * gap
    grid = (places + times * speed) / padded * 2 - 1
    return F.grid_sample(picture.expand(frames, -1, -1, -1), grid, "bicubic", "reflection", align_corners=False)


def with_passers_by(
    path: Path, front: Tensor, gap: int, side: int, long_side: tuple[int, int], random: np.random.Generator
) -> Tensor:
    """A still photo, over which a few upright ovals of the frames `front` walk, hiding it and showing it again."""
    photo, places = read_image(path), torch.arange(side) + 0.5
    frames = to_batch(random_crop(photo, side, long_side, random).of(photo)).repeat(len(front), 1, 1, 1)
    for _ in range(random.integers(1, 4)):
        width, speed = side * random.uniform(0.04, 0.2), random.uniform(-1, 1, 2) * (0.3, 1)
        across, down = ((places - side / 2) / radius for radius in (width, width * random.uniform(1, 3)))
        cover = ((1 - (across**2 + down[:, None] ** 2).sqrt()) * width).clamp(0, 1)
        start, speed = random.uniform(-0.4, 0.4, 2) * side, speed * width / 5 * gap
        for number, frame in enumerate(frames):
            shift = tuple((start + speed * (number - len(frames) / 2)).round().astype(int).tolist())
            frame.lerp_(front[number].roll(shift, (1, 2)), cover.roll(shift, (0, 1)))
    return frames
