"""Predictions that were made in integer arithmetic, as a training batch."""

from collections.abc import Sequence

import numpy as np
import torch

from vcm.codec.entropy.integers import UNIT
from vcm.codec.wavelet.correction import Prediction


def batched(predictions: Sequence[Prediction | None], device: str | torch.device) -> Prediction | None:
    """In steps. A sample that has none gets a condition of zeros, which leaves its forecasts as they are."""
    if (shown := next(filter(None, predictions), None)) is None:
        return None
    rows = [[one.bands, one.condition, *one.clues] if one else None for one in predictions]
    blank = [0 * maps for maps in (shown.bands, shown.condition, *shown.clues)]
    columns = zip(*(row or blank for row in rows), strict=True)
    bands, condition, *clues = (torch.from_numpy(np.concatenate(some) / UNIT).to(device) for some in columns)
    return Prediction(bands, clues, condition)
