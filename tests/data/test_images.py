"""Images as people really have them."""

import io

import numpy as np
import pytest
from PIL import Image

from support import synthetic
from vcm.core.errors import VcmError
from vcm.core.types import Size
from vcm.data.images import list_images, read_image
from vcm.metrics.picture import psnr

IMAGE = synthetic(60, 40)


def test_exif_rotation_follows_the_labels_size(tmp_path):
    exif, path = Image.Exif(), tmp_path / "turned.png"
    exif[0x0112] = 6
    Image.fromarray(IMAGE).save(path, exif=exif)
    assert (read_image(path) == np.rot90(IMAGE, -1)).all()
    assert (read_image(path, Size(40, 60)) == np.rot90(IMAGE, -1)).all()
    assert (read_image(path, Size(60, 40)) == IMAGE).all()
    with pytest.raises(VcmError, match=r"turned\.png.*40x60.*50x50"):
        read_image(path, Size(50, 50))


@pytest.mark.parametrize("suffix", [".png", ".tif", ".pgm"])
def test_16_bit_is_scaled_not_clipped(tmp_path, suffix):
    Image.fromarray(IMAGE[..., 0].astype(np.uint16) * 257).save(tmp_path / f"deep{suffix}")
    assert (read_image(tmp_path / f"deep{suffix}") == IMAGE[..., :1]).all()


@pytest.mark.parametrize(
    ("mode", "name", "image_format"),
    [
        ("CMYK", "a.jpg", "JPEG"),
        ("P", "a.png", "PNG"),
        ("RGB", "a.jpg", "PNG"),
        ("RGB", "A.TIFF", "TIFF"),
        ("RGB", "a.webp", "WEBP"),
        ("RGB", "a.avif", "AVIF"),
    ],
)
def test_modes_and_formats(tmp_path, mode, name, image_format):
    Image.fromarray(IMAGE).convert(mode, palette=Image.Palette.ADAPTIVE).save(tmp_path / name, image_format, quality=95)
    (path,) = list_images(tmp_path)
    assert psnr(IMAGE, read_image(path)) > 24


def test_transparency_is_laid_over_white(tmp_path):
    Image.new("RGBA", (2, 2), (0, 0, 0, 51)).save(tmp_path / "a.png")
    assert (read_image(tmp_path / "a.png") == 204).all()


def test_clutter_is_skipped(tmp_path):
    for name in (".DS_Store", "._x.jpg", "Thumbs.db", "x.JPG"):
        (tmp_path / name).touch()
    assert list_images(tmp_path) == [tmp_path / "x.JPG"]


def test_unreadable_files_are_named(tmp_path):
    buffer = io.BytesIO()
    Image.fromarray(IMAGE).save(buffer, "JPEG")
    (tmp_path / "cut.jpg").write_bytes(buffer.getvalue()[:-300])
    (tmp_path / "phone.heic").write_bytes(b"\0\0\0\x18ftypheic")
    with pytest.raises(VcmError, match=r"cut\.jpg.*truncated"):
        read_image(tmp_path / "cut.jpg")
    with pytest.raises(VcmError, match=r"phone\.heic: not a readable image"):
        read_image(tmp_path / "phone.heic")
