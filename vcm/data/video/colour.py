"""From a decoded frame's samples to ordinary RGB: the matrix, the primaries and high dynamic range.

The numbers that name them are those of ITU-T H.273, and the formulas those of BT.2020 and BT.2100.
"""

from functools import cache

import av
import numpy as np
from av.video.reformatter import ColorRange, ColorTrc, Interpolation

from vcm.core.errors import VcmError
from vcm.core.types import Pixels, Size
from vcm.data.video.clip import ClipOptions
from vcm.data.video.filters import filter_graph

BT709, _BT601, _YCGCO, _BT2020, _CONSTANT_LUMINANCE, _ICTCP = 1, 6, 8, 9, 10, 14

_NAMED = {"bt601": _BT601, "bt709": BT709, "bt2020": _BT2020}
_UNSTATED = (2, 3)
_SCALER_MATRICES = (0, BT709, 4, 5, _BT601, 7, _BT2020)
_ACCURATE = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
_PQ, _HLG = ColorTrc.SMPTE2084, ColorTrc.ARIB_STD_B67
_GAMMA = 2.2
_WHITE_NITS, _HLG_WHITE = 203, 0.265
"""Diffuse white, as BT.2408 sets it."""
_KNEE = 0.5
"""Light up to this share of diffuse white is kept as it is. Brighter light is compressed."""
_TO_BT709 = {
    _BT2020: ((1.6605, -0.5877, -0.0728), (-0.1246, 1.1329, -0.0083), (-0.0181, -0.1006, 1.1187)),
    11: ((1.1575, -0.1549, -0.0026), (-0.0415, 1.0456, -0.0041), (-0.0180, -0.0786, 1.0966)),  # DCI-P3
    12: ((1.2249, -0.2249, 0.0), (-0.0421, 1.0421, 0.0), (-0.0197, -0.0786, 1.0983)),  # Display P3
}
_FROM_YCGCO = ((1, -1, 1), (1, 1, 0), (1, -1, -1))
_TO_LMS = np.array(((1688, 2146, 262), (683, 2951, 462), (99, 309, 3688))) / 4096
_PQ_TO_ICTCP = np.array(((2048, 2048, 0), (6610, -13613, 7003), (17933, -17390, -543))) / 4096
_HLG_TO_ICTCP = np.array(((2048, 2048, 0), (3625, -7465, 3840), (9500, -9212, -288))) / 4096


def usual_matrix(size: Size) -> int:
    """What players take untagged video for: BT.709 if it is larger than standard definition."""
    return BT709 if max(size) >= 1280 or min(size) > 576 else _BT601


def _scaled(frame: av.VideoFrame, size: Size, layout: str, extent: ColorRange = ColorRange.JPEG) -> np.ndarray:
    return frame.reformat(*size, layout, dst_color_range=extent, interpolation=_ACCURATE, threads=1).to_ndarray()


def _mixed(colours: np.ndarray, matrix: object) -> np.ndarray:
    return colours @ np.array(matrix, np.float32).T


@cache
def _light_table(transfer: int) -> np.ndarray:
    """The light of each 16-bit code, where diffuse white is 1."""
    signal = np.linspace(0, 1, 2**16)
    if transfer == _PQ:
        root = signal ** (1 / 78.84375)
        light = (np.maximum(root - 0.8359375, 0) / (18.8515625 - 18.6875 * root)) ** (16384 / 2610) * 1e4 / _WHITE_NITS
    elif transfer == _HLG:
        upper = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
        light = np.where(signal <= 0.5, signal**2 / 3, upper) / _HLG_WHITE
    else:
        light = signal**_GAMMA
    return light.astype(np.float32)


def _light(signal: np.ndarray, transfer: int) -> np.ndarray:
    return _light_table(transfer)[(signal.clip(0, 1) * 65535).round().astype(np.uint16)]


def _from_constant_luminance(planes: np.ndarray) -> np.ndarray:
    luma, cb, cr = np.moveaxis(planes, -1, 0)
    red, blue = luma + cr * np.where(cr > 0, 0.9936, 1.7184), luma + cb * np.where(cb > 0, 1.5816, 1.9404)
    signal = np.stack([red, luma, blue], -1).clip(0, 1)
    light = np.where(signal < 0.081, signal / 4.5, ((signal + 0.099) / 1.099) ** (1 / 0.45))
    green = (light @ (-0.2627, 1, -0.0593) / 0.678).clip(0, 1)
    signal[..., 1] = np.where(green < 0.018, 4.5 * green, 1.099 * green**0.45 - 0.099)
    return signal


def _linear_rgb(frame: av.VideoFrame, size: Size, matrix: int) -> np.ndarray:
    """In the frame's own primaries. FFmpeg's scaler does not know the last three matrices."""
    transfer = frame.color_trc
    if matrix in _SCALER_MATRICES:
        return _light_table(transfer)[_scaled(frame, size, "gbrp16le")]
    codes = _scaled(frame, size, "yuv444p16le", ColorRange.MPEG)
    planes = (codes / np.float32(256) - np.array((16, 128, 128), np.float32)) / np.array((219, 224, 224), np.float32)
    if matrix == _YCGCO:
        return _light(_mixed(planes, _FROM_YCGCO), transfer)
    if matrix == _CONSTANT_LUMINANCE:
        return _light(_from_constant_luminance(planes), transfer)
    cones = _mixed(planes, np.linalg.inv(_HLG_TO_ICTCP if transfer == _HLG else _PQ_TO_ICTCP))
    return _mixed(_light(cones, transfer), np.linalg.inv(_TO_LMS))


def _tone_mapped(light: np.ndarray, peak: float) -> np.ndarray:
    """The curve is the same for every frame, so that nothing flickers."""
    frame = av.VideoFrame.from_ndarray(light, "gbrpf32le")
    frame.color_trc = ColorTrc.LINEAR
    graph = filter_graph(frame, "tonemap", f"tonemap=mobius:param={_KNEE}:desat=0:peak={peak}")
    graph.vpush(frame)
    return graph.vpull().to_ndarray()


def _converted(frame: av.VideoFrame, size: Size, matrix: int) -> Pixels:
    light, is_hdr = _linear_rgb(frame, size, matrix), frame.color_trc in (_PQ, _HLG)
    primaries = _BT2020 if is_hdr and frame.color_primaries in _UNSTATED else frame.color_primaries
    if primaries in _TO_BT709:
        light = _mixed(light, _TO_BT709[primaries])
    if is_hdr:
        light = _tone_mapped(light.clip(0), float(_light_table(frame.color_trc)[-1]))
    return (light.clip(0, 1) ** (1 / _GAMMA) * 255).round().astype(np.uint8)


def _matrix_of(frame: av.VideoFrame, options: ClipOptions) -> int:
    if options.matrix:
        return _NAMED[options.matrix]
    if frame.colorspace not in _UNSTATED:
        return frame.colorspace
    is_wide = frame.color_primaries == _BT2020 or frame.color_trc in (_PQ, _HLG)
    return _BT2020 if is_wide else usual_matrix(Size(frame.width, frame.height))


def samples_of(frame: av.VideoFrame, size: Size, options: ClipOptions) -> np.ndarray:
    """8-bit RGB in sRGB's primaries, or the stored values of deep grey or RGB, such as a thermal camera's."""
    layout, bits = frame.format, frame.format.components[0].bits
    is_grey = layout.name.startswith("gray")
    has_matrix = not (is_grey or layout.is_rgb)
    is_wide = frame.color_trc in (_PQ, _HLG) or frame.color_primaries in _TO_BT709
    if not has_matrix and not layout.is_bayer and (bits > 8 if options.sample_range else bits >= 16 and not is_wide):
        depth = "f32" if "f16" in layout.name or "f32" in layout.name else min(bits, 16)
        frame.color_range = ColorRange.JPEG
        return _scaled(frame, size, f"{'gray' if is_grey else 'gbrp'}{depth}le")
    if options.colour_range:
        frame.color_range = ColorRange.JPEG if options.colour_range == "full" else ColorRange.MPEG
    stated, matrix = frame.colorspace, _matrix_of(frame, options) if has_matrix else BT709
    if matrix not in (*_SCALER_MATRICES, _YCGCO, _CONSTANT_LUMINANCE, _ICTCP):
        raise VcmError(f"its colour matrix, number {matrix} of H.273, is not supported; --matrix sets another")
    frame.colorspace = matrix if matrix in _SCALER_MATRICES else BT709
    try:
        is_plain = matrix in _SCALER_MATRICES and not is_wide
        return _scaled(frame, size, "rgb24") if is_plain else _converted(frame, size, matrix)
    finally:
        frame.colorspace = stated  # A frame may be asked for twice.
