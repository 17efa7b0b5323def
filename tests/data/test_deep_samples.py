"""Deep, signed and float samples, in images and in clips."""

from dataclasses import replace

import av
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image, ImageOps

from support import synthetic
from vcm.core.errors import UsageError, VcmError, VcmWarning
from vcm.data.images import as_pixels, read_image
from vcm.data.samples import to_8_bits
from vcm.data.set_range import common_range
from vcm.data.video.detect import content_of
from vcm.data.video.reader import ClipOptions, open_clip
from video_samples import distance, write_video

COLOUR = synthetic(60, 40)
COLOUR[0, :2] = [[0], [255]]
GREY = COLOUR[..., :1]
LEVELS = GREY[..., 0] / 255


@pytest.mark.parametrize("options", [{}, {"compression": "zlib", "byteorder": ">"}])
@pytest.mark.parametrize(
    ("dtype", "low", "high"),
    [
        ("u2", 0, 1023),
        ("u2", 0, 4095),
        ("u2", 7600, 8500),
        ("u2", 20000, 45000),
        ("i1", -128, 127),
        ("i2", -1000, 3000),
        ("u4", 2**31 - 900, 2**31 + 900),
        ("i4", -(10**6), -5),
        ("f2", 0, 1),
        ("f4", 285, 310),
        ("f4", -1, 1),
        ("f4", 0, 2.5),
        ("f8", 1e9, 1e9 + 1),
    ],
)
def test_any_samples_in_a_tiff(tmp_path, dtype, low, high, options):
    for scene in (GREY, COLOUR):
        samples = low + scene.squeeze() / 255 * (high - low)
        stored = (samples if "f" in dtype else samples.round()).astype(dtype)
        tifffile.imwrite(tmp_path / "a.tif", stored, photometric="rgb" if scene is COLOUR else None, **options)
        assert distance(read_image(tmp_path / "a.tif"), scene) < 0.1


@pytest.mark.parametrize(("name", "options"), [("a.png", {}), ("a.ppm", {}), ("a.tiff", {"compression_algo": "lzw"})])
def test_12_bit_colour_in_16_bits(tmp_path, name, options):
    context = av.CodecContext.create(name[2:], "w")
    context.width, context.height, context.options = 60, 40, options
    context.pix_fmt = "rgb48le" if options else "rgb48be"
    frame = av.VideoFrame.from_ndarray((COLOUR / 255 * 4095).round().astype(np.uint16), "rgb48le")
    (tmp_path / name).write_bytes(b"".join(map(bytes, [*context.encode(frame), *context.encode(None)])))
    assert distance(read_image(tmp_path / name), COLOUR) == 0


@pytest.mark.parametrize(("name", "dtype"), [("a.png", "u2"), ("a.pgm", "u2"), ("a.tif", "u2"), ("a.tif", "f4")])
def test_a_given_range(tmp_path, name, dtype):
    Image.fromarray(np.array([[900, 1000, 1100, 1510, 1600]], dtype)).save(tmp_path / name, compression="tiff_lzw")
    assert read_image(tmp_path / name, sample_range=(1000, 1510))[0, :, 0].tolist() == [0, 0, 50, 255, 255]
    assert read_image(tmp_path / name, sample_range=(1510, 1000))[0, :, 0].tolist() == [255, 255, 205, 0, 0]
    with pytest.raises(UsageError, match="sample range"):
        as_pixels(tmp_path / name, (5, 5))


def test_planes_alpha_and_bands(tmp_path):
    deep = COLOUR.astype(np.uint16) * 257
    tifffile.imwrite(tmp_path / "a.tif", np.moveaxis(deep, 2, 0), photometric="rgb", planarconfig="separate")
    assert distance(read_image(tmp_path / "a.tif"), COLOUR) == 0
    tifffile.imwrite(tmp_path / "a.tif", np.dstack([deep, 0 * deep[..., 0]]), photometric="rgb", extrasamples=[2])
    assert (read_image(tmp_path / "a.tif") == 255).all()
    tifffile.imwrite(tmp_path / "a.tif", np.dstack([deep, deep]), photometric="minisblack", planarconfig="contig")
    with pytest.raises(VcmError, match=r"a\.tif: .*neither grey nor RGB"):
        read_image(tmp_path / "a.tif")


def test_a_raw_files_preview_is_not_taken_for_the_photo(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.dng") as tiff:
        tiff.write(COLOUR[::4, ::4], subfiletype=1, subifds=1)
        tiff.write(GREY[..., 0].astype(np.uint16))
    assert content_of(tmp_path / "a.dng") is None
    with pytest.raises(VcmError, match=r"a\.dng: .*preview"):
        read_image(tmp_path / "a.dng")


@pytest.mark.parametrize("orientation", range(1, 9))
def test_deep_samples_are_made_upright(tmp_path, orientation):
    tags = [(0x0112, "H", 1, orientation)]
    tifffile.imwrite(tmp_path / "a.tif", COLOUR.astype(np.uint16) * 257, extratags=tags)
    plain = Image.fromarray(COLOUR)
    plain.getexif()[0x0112] = orientation
    assert distance(read_image(tmp_path / "a.tif"), ImageOps.exif_transpose(plain)) == 0


@pytest.mark.parametrize("stray", [(0, 65535), (np.nan, np.inf), (-9999, -9999), (-3e38, 3e38)])
def test_dead_pixels_and_missing_data_do_not_flatten_the_scene(stray):
    samples = (7600 + 900 * LEVELS).astype(np.float32)
    samples[-5:], samples[-1, -1] = stray
    assert distance(to_8_bits(samples)[:-5], GREY[:-5]) < 0.5


def test_a_guess_is_told_and_a_full_range_is_not(recwarn):
    assert distance(as_pixels(GREY[..., 0].astype(np.uint16) // 4 * 257), GREY // 4) == 0
    assert distance(as_pixels(COLOUR / 255), COLOUR) == 0
    assert (as_pixels(np.full((4, 4), 32896, np.uint16)) == 128).all() and not recwarn
    with pytest.warns(VcmWarning, match="285 to 310.*--sample-range"):
        as_pixels(285 + 25 * LEVELS)


@pytest.mark.filterwarnings("error")
@given(arrays(st.sampled_from(["i1", "u2", "i2", "i8", "f2", "f4"]), (3, 5)))
def test_the_mapping_keeps_the_order_of_samples(samples):
    levels = to_8_bits(samples)[..., 0][np.isfinite(samples)]
    assert (np.diff(levels[np.argsort(samples[np.isfinite(samples)])].astype(int)) >= 0).all()


@pytest.mark.parametrize("name", ["frames", "stack.tif", "a.mkv"])
def test_one_mapping_for_a_whole_clip(tmp_path, name):
    """A closed shutter, a scene, and the scene with something hot in it."""
    cool = (7600 + 2 * GREY[..., 0].astype(np.uint16))[:, :48].copy()
    hot, path = cool.copy(), tmp_path / name
    hot[20:, :] = np.linspace(8000, 8620, 48)
    frames = [0 * cool, cool, hot]
    if name == "frames":
        path.mkdir()
        for number, frame in enumerate(frames):
            Image.fromarray(frame).save(path / f"{number}.png")
    elif name == "stack.tif":
        tifffile.imwrite(path, np.array(frames), photometric="minisblack")
    else:
        write_video(path, frames, codec="ffv1", layout="gray16le")
    for sample_range, white, notices in ((None, 8620, 1), ((7600, 8110), 8110, 0)):
        told = []
        clip = replace(open_clip(path, ClipOptions(sample_range=sample_range)), report=told.append)
        wanted = ((np.array(frames, float) - 7600) * 255 / (white - 7600)).clip(0, 255)[..., None]
        assert distance(list(clip.frames()), wanted) < 0.5
        assert ["7600 to 8620" in notice.text for notice in told] == [True] * notices


@pytest.mark.parametrize("name", ["a.gif", "a.tif"])
def test_frames_that_an_image_leaves_out_are_told(tmp_path, name):
    Image.fromarray(COLOUR).save(tmp_path / name, save_all=True, append_images=[Image.fromarray(COLOUR[::-1])])
    with pytest.warns(VcmWarning, match="several frames"):
        assert distance(read_image(tmp_path / name), COLOUR) < 6


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
def test_dark_floats_keep_their_exposure(dtype, recwarn):
    dark = COLOUR // 4
    assert distance(as_pixels((dark / 255).astype(dtype)), dark) == 0
    assert distance(as_pixels((dark / 255 - 0.001).astype(dtype)), dark) == 0 and not recwarn
    assert distance(to_8_bits(dark.astype(dtype)), dark) == distance(to_8_bits(dark.astype(int)), dark) == 0


def test_one_range_for_a_set(tmp_path, monkeypatch):
    Image.fromarray(COLOUR).save(tmp_path / "plain.png")
    (tmp_path / "damaged.png").write_text("?")
    with monkeypatch.context() as patch:
        patch.setattr("vcm.data.set_range.read_samples", lambda path: pytest.fail("decoded"))
        assert common_range([tmp_path / "plain.png", tmp_path / "gone.png"]) is None
    Image.fromarray((7600 + 500 * LEVELS).astype(np.uint16)).save(tmp_path / "cool.png")
    tifffile.imwrite(tmp_path / "hot.tif", (8000 + 620 * LEVELS).astype(np.uint16))
    assert common_range(tmp_path.iterdir()) == (7600, 8620)
    tifffile.imwrite(tmp_path / "float.tif", LEVELS)
    with pytest.raises(VcmError, match=r"float\.tif: has float samples"):
        common_range(tmp_path.iterdir())
