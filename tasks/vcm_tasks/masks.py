"""From mask logits to COCO RLE, at a cost that follows the object's size and not the image's."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from pycocotools import mask as coco_mask
from torch import Tensor
from torch.nn import functional as F

from vcm.core.types import Size


def paste_mask(logits: Tensor, region: Sequence[float], source: Size, box: Sequence[float] = ()) -> dict[str, Any]:
    """Stretch mask logits over a region of the image. With `box`, keep only the pixels whose centres are in it."""
    left, top, right, bottom = region
    kept = [round(edge) for edge in box] or [math.floor(left), math.floor(top), math.ceil(right), math.ceil(bottom)]
    columns = range(max(0, kept[0]), min(source.width, kept[2]))
    rows = range(max(0, kept[1]), min(source.height, kept[3]))
    changes = np.zeros(0, np.int64)
    if columns and rows:
        across, down = _stretching(columns, left, right, logits.shape[1]), _stretching(rows, top, bottom, len(logits))
        inside = across @ logits.T @ down.T > 0
        # Runs go down the columns. Finding them within the box keeps the cost apart from the image's size.
        framed = F.pad(inside, (1, 1)).numpy()
        column, row = np.divmod(np.flatnonzero(framed[:, 1:] != framed[:, :-1]), len(rows) + 1)
        places, counts = np.unique((column + columns.start) * source.height + row + rows.start, return_counts=True)
        changes = places[(counts == 1) & (places < source.pixels)]
    size = [source.height, source.width]
    runs = np.diff(changes, prepend=0, append=source.pixels).tolist()
    return {"size": size, "counts": coco_mask.frPyObjects({"size": size, "counts": runs}, *size)["counts"].decode()}


def _stretching(pixels: range, start: float, end: float, side: int) -> Tensor:
    """The matrix of linear interpolation from `side` cells over start..end to these pixels."""
    places = (torch.arange(pixels.start, pixels.stop) + 0.5 - start) * (side / max(end - start, 1e-6)) - 0.5
    return (1 - (places.clamp(0, side - 1)[:, None] - torch.arange(side)).abs()).clamp(min=0)
