"""From the colour space that an image states to sRGB.

ICC profiles go through Pillow's LittleCMS. It knows neither HDR nor the code points of ITU-T H.273, by which PNG, AVIF
and HEIC may state a colour space, so those are converted here, with the curves of ITU-R BT.2100.
"""

import io
import re
from functools import lru_cache
from typing import IO, NamedTuple

import numpy as np
from PIL import Image, ImageCms

from vcm.core.types import Pixels

_LINEAR, _PQ, _HLG = 8, 16, 18
_SRGB_PRIMARIES = ((0.64, 0.33), (0.3, 0.6), (0.15, 0.06))
_P3_PRIMARIES = ((0.68, 0.32), (0.265, 0.69), (0.15, 0.06))
_WIDE_PRIMARIES = {9: ((0.708, 0.292), (0.17, 0.797), (0.131, 0.046)), 11: _P3_PRIMARIES, 12: _P3_PRIMARIES}
_D65 = (0.3127, 0.329)
_WHITE_NITS = 203
"""How bright paper white is in HDR, by ITU-R BT.2408."""
_KNEE = 0.7
"""HDR's light is kept up to this share of paper white. All that is brighter shares the rest of the range."""

_HEADER_BYTES = 2**16
_PNG_TAG = re.compile(rb"\0\0\0\x04cICP(.)(.)", re.DOTALL)
_HEIF_TAG = re.compile(rb"colr(?:nclx\0(.)\0(.)|prof|rICC)", re.DOTALL)
_ICC_TAG = re.compile(rb"cicp\0\0\0\0(.)(.)\0", re.DOTALL)
_MODES = {b"RGB ": "RGB", b"GRAY": "L", b"CMYK": "CMYK"}


class CodePoints(NamedTuple):
    """As H.273 numbers them."""

    primaries: int
    transfer: int

    @property
    def is_srgb(self) -> bool:
        """The primaries and curves of SDR video are so near to sRGB's that viewers show them unchanged."""
        return self.primaries not in _WIDE_PRIMARIES and self.transfer not in (_LINEAR, _PQ, _HLG)


def keep_code_points(image: Image.Image, file: IO[bytes]) -> None:
    """Put the code points of the file's header, which Pillow passes over, into the image's `info`."""
    if image.format not in ("PNG", "AVIF", "HEIF"):
        return
    place = file.tell()
    file.seek(0)
    header = file.read(_HEADER_BYTES)
    file.seek(place)
    # The first is the main image's. A gain map's may follow.
    if (found := (_PNG_TAG if image.format == "PNG" else _HEIF_TAG).search(header)) and found[1]:
        image.info["code_points"] = CodePoints(*found[1], *found[2])


def code_points(image: Image.Image) -> CodePoints | None:
    """They overrule an ICC profile, which can only approximate HDR, and which may hold them for that reason."""
    if stated := image.info.get("code_points"):
        return stated
    found = _ICC_TAG.search(image.info.get("icc_profile") or b"")
    return CodePoints(*found[1], *found[2]) if found and ord(found[2]) in (_PQ, _HLG) else None


def profile_to_srgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    """Gives RGB. A profile that is damaged, or made for other channels, is passed over, as viewers do."""
    if profile and (transform := _transform(profile)):
        mode = transform.input_mode
        if mode == image.mode or (mode == "RGB" and image.mode != "CMYK"):
            return transform.apply(image.convert(mode))
    return image.convert("RGB")


@lru_cache(16)
def _transform(profile: bytes) -> ImageCms.ImageCmsTransform | None:
    """None if it would change nothing. There are many sRGB profiles, and their names cannot be trusted."""
    if (mode := _MODES.get(profile[16:20])) is None:
        return None
    try:
        transform = ImageCms.buildTransform(io.BytesIO(profile), ImageCms.createProfile("sRGB"), mode, "RGB")
    except ImageCms.PyCMSError:
        return None
    probe = Image.fromarray(np.mgrid[:256:17, :256:17, :256:17].reshape(3, 64, 64).T.astype(np.uint8)).convert(mode)
    change = np.asarray(transform.apply(probe), int) - np.asarray(probe.convert("RGB"))
    return transform if abs(change).mean() > 0.5 else None


def signal_to_srgb(signal: np.ndarray, stated: CodePoints) -> Pixels:
    """From RGB in 0..1. Colours outside sRGB are clipped, and HDR's highlights are compressed."""
    to_xyz = _to_xyz(_WIDE_PRIMARIES.get(stated.primaries, _SRGB_PRIMARIES))
    matrix = np.linalg.solve(_to_xyz(_SRGB_PRIMARIES), to_xyz).astype(np.float32)
    light = (_light(signal, stated.transfer, to_xyz[1].astype(np.float32)) @ matrix.T).clip(0)
    if stated.transfer in (_PQ, _HLG):
        peak = light.max(-1, keepdims=True).clip(_KNEE)  # One gain for all channels keeps the hue.
        light *= (1 - (1 - _KNEE) ** 2 / (peak + 1 - 2 * _KNEE)) / peak
    coded = np.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
    return (255 * coded).round().clip(0, 255).astype(np.uint8)


def _to_xyz(primaries: tuple[tuple[float, float], ...]) -> np.ndarray:
    *columns, white = ((x / y, 1, (1 - x - y) / y) for x, y in (*primaries, _D65))
    return np.transpose(columns) * np.linalg.solve(np.transpose(columns), white)


def _light(signal: np.ndarray, transfer: int, luminance: np.ndarray) -> np.ndarray:
    """Linear light as a display gives it, in which 1 is paper white."""
    if transfer == _PQ:
        power = signal ** (32 / 2523)
        nits = 10_000 * ((power - 107 / 128).clip(0) / (2413 / 128 - 2392 / 128 * power)) ** (8192 / 1305)
        return nits / _WHITE_NITS
    if transfer == _HLG:
        scene = np.where(signal <= 0.5, signal**2 / 3, (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12)
        return 1000 * scene * (scene @ luminance)[..., None] ** 0.2 / _WHITE_NITS
    if transfer == _LINEAR:
        return signal
    return np.where(signal < 0.04045, signal / 12.92, ((signal + 0.055) / 1.055) ** 2.4)
