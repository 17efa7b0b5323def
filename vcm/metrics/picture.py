"""Fidelity to the original picture, as means over images. The libraries are imported when first needed."""

import math
from collections.abc import Iterable
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from vcm.core.errors import VcmError
from vcm.core.types import Pixels
from vcm.metrics.metric import Metric, Tally, weighted_mean

LOSSLESS_PSNR = 100.0
MS_SSIM_MIN_SIDE = 161
PERCEPTUAL = "perceptual"
"""The protocol that adds LPIPS."""

_WINDOW_SIDE = 11
_LPIPS_MIN_SIDE = 32
_LUMA = (0.299, 0.587, 0.114)


def psnr(original: Pixels, decoded: Pixels) -> float:
    error = float(np.square(original.astype(np.int32) - decoded).mean())
    return min(LOSSLESS_PSNR, 10 * math.log10(255**2 / error)) if error else LOSSLESS_PSNR


class Fidelity(Metric):
    """LPIPS is given as -10 log10 of its distance, so that higher is better, as for the others."""

    def __init__(self, perceptual: bool = False) -> None:
        self.names = ("psnr", "ms_ssim", "ssim", "psnr_b", *["lpips"] * perceptual)

    @cached_property
    def lpips(self) -> Any:
        from vcm.metrics.lpips import load_lpips

        return load_lpips()

    def tally(self, original: Pixels, decoded: Pixels) -> Tally:
        import torch
        from pytorch_msssim import ms_ssim, ssim
        from torchmetrics.functional.image import peak_signal_noise_ratio_with_blocked_effect as psnr_b

        from vcm.core.tensors import to_batch

        ours, theirs, side = to_batch(decoded).contiguous(), to_batch(original).contiguous(), min(original.shape[:2])
        values = dict.fromkeys(self.names, math.nan) | {"psnr": psnr(original, decoded)}
        if side >= MS_SSIM_MIN_SIDE:
            values["ms_ssim"] = ms_ssim(theirs, ours, data_range=255).item()
        if side >= _WINDOW_SIDE:
            luma, true_luma = (torch.einsum("c,bcyx->byx", torch.tensor(_LUMA), one)[None] for one in (ours, theirs))
            values["psnr_b"] = min(LOSSLESS_PSNR, psnr_b(luma, true_luma, data_range=255.0).item())
            values["ssim"] = ssim(theirs, ours, data_range=255).item()
        if "lpips" in values and side >= _LPIPS_MIN_SIDE:
            with torch.no_grad():
                distance = self.lpips(to_batch(decoded) / 255, to_batch(original) / 255, normalize=True).item()
            values["lpips"] = -10 * math.log10(max(distance, 1e-10))
        return {f"picture.{name}": np.array([value]) for name, value in values.items()}

    def score(self, tally: Tally, weights: np.ndarray) -> dict[str, np.ndarray]:
        """Results that were stored with fewer metrics give those."""
        return {name: weighted_mean(tally[key], weights) for name in self.names if (key := f"picture.{name}") in tally}


class ClipFidelity:
    """Takes decoded frames in order. A frame that the codec skipped is compared with the last one before it."""

    def __init__(self, metric: Fidelity, source: Iterable[Pixels]) -> None:
        self._metric, self._source = metric, iter(source)
        self._tallies: list[Tally] = []
        self._shown: Pixels | None = None

    def add(self, number: int, decoded: object) -> None:
        if not isinstance(decoded, np.ndarray):
            raise VcmError("this codec gives features, so it has no picture to score")
        held = decoded if self._shown is None else self._shown
        for original in islice(self._source, number - len(self._tallies)):
            self._tallies.append(self._metric.tally(original, decoded if len(self._tallies) + 1 == number else held))
        self._shown = decoded

    def means(self) -> dict[str, float]:
        return {name: float(np.mean([one[name] for one in self._tallies])) for name in self._tallies[0]}
