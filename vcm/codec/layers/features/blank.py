"""Frames with next to nothing in them, as from a capped lens, a fade or a camera with no signal.

A network's features of a flat picture are unlike those of any photo. Coded as they are, they cost more than a photo's,
and their quantisation error is taken for objects. A latent of zeros is cheap, and decodes to no object.
"""

import numpy as np
from PIL import Image
from torch import Tensor
from torch.nn import functional as F

from vcm.core.types import Pixels

_BLOCKS = 52
"""Along the long side, so that a block is 8 pixels of the detector's input and averages sensor noise away."""
_TOLERANCE = 2
_BUSY_SHARE = 0.1
_GLANCE = 32
_GLANCE_TOLERANCE = 24
_REACH = 2
"""How many positions of the latent are kept around anything that is not blank."""


def _departs(pixels: Pixels, tolerance: int) -> np.ndarray:
    return (np.abs(pixels - np.median(pixels, (0, 1))) > tolerance).any(2)


def without_blank(latent: Tensor, image: Pixels) -> Tensor:
    """Zero the objects latent where a nearly blank image is blank. Any other image keeps its latent as it is."""
    height, width = image.shape[:2]
    glance = image[:: -(-height // _GLANCE), :: -(-width // _GLANCE)]
    if _departs(glance, _GLANCE_TOLERANCE).mean() > 2 * _BUSY_SHARE:  # Spares a photo the cost of scaling.
        return latent
    across, down = (-(-side * _BLOCKS // max(width, height)) for side in (width, height))
    busy = _departs(np.asarray(Image.fromarray(image).resize((across, down), Image.Resampling.BOX)), _TOLERANCE)
    if busy.mean() > _BUSY_SHARE:
        return latent
    # The network's input is padded at the right and below.
    rows, columns = latent.shape[2:]
    square = F.pad(latent.new_tensor(busy)[None, None], (0, _BLOCKS - across, 0, _BLOCKS - down))
    kept = F.adaptive_max_pool2d(square, max(rows, columns))[..., :rows, :columns]
    return latent * F.max_pool2d(kept, 2 * _REACH + 1, 1, _REACH)
