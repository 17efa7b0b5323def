"""Fidelity to the original picture: the mean over images of RGB PSNR and MS-SSIM."""

import math

import numpy as np

from vcm.core.types import Pixels
from vcm.metrics.metric import PixelMetric, Tally, weighted_mean

LOSSLESS_PSNR = 100.0
MS_SSIM_MIN_SIDE = 161


def psnr(original: Pixels, decoded: Pixels) -> float:
    error = float(np.square(original.astype(np.int32) - decoded).mean())
    return min(LOSSLESS_PSNR, 10 * math.log10(255**2 / error)) if error else LOSSLESS_PSNR


class Fidelity(PixelMetric):
    names = ("psnr", "ms_ssim")

    def tally(self, original: Pixels, decoded: Pixels) -> Tally:
        from pytorch_msssim import ms_ssim

        from vcm.core.tensors import to_batch

        similarity = math.nan
        if min(original.shape[:2]) >= MS_SSIM_MIN_SIDE:
            similarity = ms_ssim(to_batch(original).contiguous(), to_batch(decoded).contiguous(), data_range=255).item()
        return {"picture.psnr": np.array([psnr(original, decoded)]), "picture.ms_ssim": np.array([similarity])}

    def score(self, tally: Tally, weights: np.ndarray) -> dict[str, np.ndarray]:
        return {name: weighted_mean(tally[f"picture.{name}"], weights) for name in self.names}
