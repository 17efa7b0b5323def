"""Images that state a colour space read as a viewer shows them."""

import io
import struct

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, PngImagePlugin

from support import synthetic
from vcm.data.colour import CodePoints, signal_to_srgb
from vcm.data.images import as_pixels, read_image
from vcm.evaluation.config import EvalConfig

SCENE = 40 + synthetic(48, 32) // 2
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
D50 = (0.9642, 1, 0.8249)
P3 = (0.5151, 0.2412, -0.0011), (0.2920, 0.6922, 0.0419), (0.1571, 0.0666, 0.7841)
TO_BT2020 = np.array([[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.0880, 0.8956]])  # ITU-R BT.2087


def fixed(values):
    return struct.pack(f">{len(values)}i", *(round(value * 65536) for value in values))


def curve(gamma):
    return b"curv" + struct.pack(">IIH2x", 0, 1, round(gamma * 256))


def profile(spaces, tags):
    tags = {b"wtpt": b"XYZ \0\0\0\0" + fixed(D50), **tags}
    at, table = 132 + 12 * len(tags), struct.pack(">I", len(tags))
    for name, content in tags.items():
        table, at = table + name + struct.pack(">II", at, len(content)), at + len(content)
    header = struct.pack(">I4xI12s12x4s28x", at, 2 << 24, spaces, b"acsp") + fixed(D50)
    return header.ljust(128, b"\0") + table + b"".join(tags.values())


WIDE = profile(
    b"mntrRGB XYZ ",
    {name + b"XYZ": b"XYZ \0\0\0\0" + fixed(xyz) for name, xyz in zip((b"r", b"g", b"b"), P3, strict=True)}
    | {name: curve(1.8) for name in (b"rTRC", b"gTRC", b"bTRC")},
)
IN_WIDE = ImageCms.profileToProfile(Image.fromarray(SCENE), io.BytesIO(SRGB), io.BytesIO(WIDE))


def error(pixels, wanted=SCENE):
    return abs(np.asarray(pixels, float) - wanted).mean()


@pytest.mark.parametrize("suffix", ["png", "tif", "jpg"])
def test_an_evaluation_can_keep_the_stored_colours(tmp_path, suffix):
    IN_WIDE.save(
        tmp_path / f"a.{suffix}", icc_profile=WIDE, **{"quality": 100, "subsampling": 0} if suffix == "jpg" else {}
    )
    settings = {"task": "picture", "data": tmp_path, "codecs": "jpeg", "output": "x"}
    converted, stored = (
        EvalConfig(**settings, stored_colours=one).open_dataset().items[0].read() for one in (False, True)
    )
    assert error(converted) < 1.5 and error(stored, np.asarray(Image.open(tmp_path / f"a.{suffix}"))) == 0
    assert error(stored) > 5


def signal(transfer, scene=SCENE):
    """The scene in BT.2020, with its white at 203 nits if it is HDR."""
    light = ((scene / 255 + 0.055) / 1.055) ** 2.4 @ TO_BT2020.T
    if transfer == 16:
        power = (light * 0.0203) ** 0.1593017578125
        return ((0.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375
    if transfer == 18:
        light = 0.203 * light * (0.203 * light @ (0.2627, 0.678, 0.0593))[..., None] ** (-1 / 6)
        upper = 0.17883277 * np.log(np.maximum(12 * light, 1) - 0.28466892) + 0.55991073
        return np.where(light < 1 / 12, np.sqrt(3 * light), upper)
    return light if transfer == 8 else 1.055 * light ** (1 / 2.4) - 0.055


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.webp", "a.jpg", "a.avif"])
@pytest.mark.parametrize("mode", ["RGB", "RGBA"])
def test_a_wide_profile(tmp_path, name, mode):
    image = IN_WIDE.convert("RGB" if name == "a.jpg" else mode)
    options = {"subsampling": "4:4:4", "quality": 100} if name in ("a.jpg", "a.avif") else {"lossless": True}
    image.save(tmp_path / name, icc_profile=WIDE, **options)
    with Image.open(tmp_path / name) as opened:
        assert error(read_image(tmp_path / name)) == error(as_pixels(opened)) < 1 < 10 < error(IN_WIDE)


def test_deep_colour_with_a_profile_is_not_stretched(tmp_path):
    deep = np.asarray(IN_WIDE, np.uint16) * 257 + 1
    tifffile.imwrite(tmp_path / "a.tif", deep, iccprofile=WIDE)
    assert error(read_image(tmp_path / "a.tif")) < 1
    tifffile.imwrite(tmp_path / "a.tif", deep // 16, iccprofile=WIDE)
    assert error(as_pixels(tmp_path / "a.tif", (0, 4095))) < 1


@pytest.mark.parametrize("mode", ["L", "LA"])
def test_a_grey_profile(tmp_path, mode):
    linear = profile(b"mntrGRAYXYZ ", {b"kTRC": curve(1)})
    Image.new("L", (2, 2), 55).convert(mode).save(tmp_path / "a.png", icc_profile=linear)
    assert error(read_image(tmp_path / "a.png"), 128) <= 1


def test_a_cmyk_profile(tmp_path):
    """A press on which black ink prints black, and any other the grey of L* = 50."""
    ramp, corners = bytes(range(256)), bytes([255, 128, 128, 0, 128, 128] + [128, 128, 128, 0, 128, 128] * 7)
    table = b"mft1\0\0\0\0\4\3\2\0" + fixed(np.eye(3).ravel()) + 4 * ramp + corners + 3 * ramp
    press = profile(b"prtrCMYKLab ", {b"A2B0": table})
    Image.new("CMYK", (8, 8), (255, 0, 0, 0)).save(tmp_path / "a.jpg", icc_profile=press)
    assert error(read_image(tmp_path / "a.jpg"), 119) <= 2


@pytest.mark.parametrize("stated", [SRGB, WIDE[:140], b"junk", profile(b"mntrGRAYXYZ ", {b"kTRC": curve(1)})])
def test_srgb_and_profiles_that_cannot_apply_change_nothing(tmp_path, stated, monkeypatch):
    Image.fromarray(SCENE).save(tmp_path / "a.png", icc_profile=stated)
    assert error(read_image(tmp_path / "a.png")) == 0
    monkeypatch.setattr(ImageCms.ImageCmsTransform, "apply", lambda *_: pytest.fail("converted"))
    read_image(tmp_path / "a.png")


@pytest.mark.parametrize("transfer", [8, 13, 16, 18])
@pytest.mark.parametrize("name", ["a.png", "a.avif"])
def test_code_points(tmp_path, name, transfer):
    chunks, path = PngImagePlugin.PngInfo(), tmp_path / name
    chunks.add(b"cICP", bytes([9, transfer, 0, 1]))
    stored = Image.fromarray((255 * signal(transfer)).round().astype(np.uint8))
    stored.save(path, pnginfo=chunks, quality=100, subsampling="4:4:4")
    path.write_bytes(path.read_bytes().replace(b"nclx\0\1\0\x0d", b"nclx\0\x09\0" + bytes([transfer])))
    with Image.open(path) as opened:
        assert (
            error(read_image(path)) == error(as_pixels(opened)) < 3 < error(stored)
        )  # PQ magnifies the rounding to 8 bits.


@pytest.mark.parametrize("transfer", [16, 18])
def test_highlights_are_compressed_and_not_clipped(transfer):
    ramp = np.linspace(0, 1, 21, dtype=np.float32)[None, :, None].repeat(3, 2)
    levels = signal_to_srgb(ramp, CodePoints(9, transfer))[0, :, 0].astype(int)
    assert levels[0] == 0 and levels[-1] > 250 and (np.diff(levels[1:16]) > 0).all()
    assert error(signal_to_srgb(signal(transfer, np.full((1, 1, 3), 255)), CodePoints(9, transfer)), 237) <= 1
