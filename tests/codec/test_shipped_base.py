"""The base that ships, as a user meets it with no model given."""

import json
import re

import numpy as np
import pytest
from PIL import Image

import vcm
from support import photo, screenshot, sliding, synthetic
from vcm.codec.layers.base.head import BaseHead
from vcm.codec.layers.base.machine_decoder import MachineDecoder
from vcm.core import registry
from vcm.core.tensors import count_multiply_adds
from vcm.metrics.picture import psnr
from vcm.system.weight_files import load_arrays
from vcm.weights import FOLDER


def test_the_qualities_span_the_rates_that_networks_need():
    image = photo("motorcycle_left.png", 640)
    rates = [vcm.info(vcm.encode(image, "machines", quality=quality))["bpp"] for quality in range(1, 7)]
    assert rates == sorted(rates) and rates[0] < 0.05 and rates[-1] > 0.5
    assert vcm.info(vcm.encode(image, "machines", bpp=0.1))["bpp"] == pytest.approx(0.1, rel=0.05)


def test_one_base_serves_three_tasks():
    stream = vcm.encode(photo("coffee.png", 450), "machines", quality=4)
    found = {task: vcm.infer(stream, task)[0] for task in ("classification", "detection", "segmentation")}
    assert [one.label for one in found.values()] == ["espresso", "cup", "cup"] and len(stream) < 5000
    assert found["segmentation"].segmentation["size"] == [300, 450]


def test_its_picture_serves_three_tasks():
    stream = vcm.encode(photo("chelsea.png", 451), "machines", quality=4)
    tasks = ("classification", "detection", "segmentation")
    found = {task: vcm.infer(stream, task, skip_head=True)[0] for task in tasks}
    assert all("cat" in one.label or "tabby" in one.label for one in found.values()) and len(stream) < 5000
    assert found["segmentation"].segmentation["size"] == [300, 451]


@pytest.mark.parametrize("task", ["classification", "detection", "segmentation"])
def test_the_stock_networks_read_it_without_pixels(task, monkeypatch):
    """The detector half takes this cat for a dog, so only a fine base keeps its answer."""
    stream = vcm.encode(photo("chelsea.png", 451), "machines", quality=6)
    monkeypatch.delattr(MachineDecoder, "forward")
    heads = vcm.Model([FOLDER / f"base-{name}-head.safetensors" for name in ("objects", "scene")])
    assert re.search("cat|tabby", vcm.infer(stream, task, model=heads)[0].label)
    with pytest.raises(NotImplementedError):
        vcm.decode(stream)


@pytest.mark.parametrize(("quality", "by_head"), [(5, True), (5.5, False)])
def test_a_shipped_head_gives_way_to_the_picture_at_high_qualities(astronaut, quality, by_head):
    stream = vcm.encode(astronaut, "machines", quality=quality)
    assert (vcm.infer(stream, "classification") != vcm.infer(stream, "classification", skip_head=True)) == by_head


@pytest.mark.parametrize("skip_head", [False, True])
def test_a_network_reads_only_the_levels_that_it_can_see(skip_head):
    large = np.array(Image.fromarray(photo("astronaut.png", 416)).resize((1664, 1664), Image.Resampling.BICUBIC))
    stream, found = vcm.encode(large, "machines", quality=1), []
    cost = count_multiply_adds(lambda: found.extend(vcm.infer(stream, "detection", skip_head=skip_head)))
    smaller = vcm.encode(large, "machines", quality=3.5, network="yolox-nano")
    # It has 16 times the pixels. The entropy models of its coarser levels are wider, and cost more than the head.
    assert cost < 3 * count_multiply_adds(lambda: vcm.infer(smaller, "detection", skip_head=skip_head))
    expected = vcm.infer(smaller, "detection", skip_head=skip_head)[0]
    assert found[0].label == expected.label == "person" and found[0].bbox == pytest.approx(expected.bbox, abs=80)


@pytest.mark.parametrize("is_clip", [False, True])
def test_the_head_can_be_skipped(astronaut, is_clip, cli, tmp_path, monkeypatch):
    options = {"uses": "machines", "quality": 3}
    stream = b"".join(vcm.encode_clip([astronaut], **options)) if is_clip else vcm.encode(astronaut, **options)
    (tmp_path / "in.vcm").write_bytes(stream)
    command = ("infer", tmp_path / "in.vcm", "--task", "detection", "-o", tmp_path / "out.json")
    monkeypatch.delattr(BaseHead, "forward")
    assert cli(*command, "--skip-head").status == 0
    assert json.loads((tmp_path / "out.json").read_text())[0]["label"] == "person"
    with pytest.raises(NotImplementedError):
        list(vcm.infer_clip(stream, "detection") if is_clip else vcm.infer(stream, "detection"))


@pytest.mark.parametrize("quality", [1, 6])
@pytest.mark.parametrize("level", [0, 128, 255])
def test_a_flat_frame_is_tiny_and_shows_only_grain(level, quality):
    """The priors' means are not quite zero, and the decoder makes grain of that."""
    stream = vcm.encode(np.full((480, 640, 3), level, np.uint8), "machines", quality=quality)
    pixels = vcm.decode(stream).pixels
    assert len(stream) < 40 and pixels.std((0, 1)).max() < 3 and abs(pixels.mean() - level) < 5
    assert not [one for one in vcm.infer(stream, "detection") if one.score > 0.1]


def test_one_pixel_keeps_its_colour():
    assert psnr(synthetic(1, 1), vcm.decode(vcm.encode(synthetic(1, 1), "machines", quality=6)).pixels) > 20


@pytest.mark.parametrize(
    "image",
    [np.random.default_rng(0).integers(0, 256, (40, 40, 1), np.uint8).repeat(3, 2), screenshot()],
    ids=["noise", "screenshot"],
)
def test_pictures_unlike_its_training_keep_their_pattern(image):
    pixels = vcm.decode(vcm.encode(image, "machines", quality=6)).pixels
    assert np.corrcoef(image.ravel(), pixels.ravel())[0, 1] > 0.5


def test_the_encoder_is_light(astronaut):
    assert count_multiply_adds(lambda: vcm.encode(astronaut, "machines", quality=6)) / 256**2 < 5000


def test_it_is_exported_by_default(cli, tmp_path):
    assert cli("export", "-o", tmp_path).status == 0
    exported = {path.stem: load_arrays(path) for path in tmp_path.rglob("*.safetensors")}
    for name, arrays in exported.items():
        shipped = load_arrays(FOLDER / f"{name}.safetensors")
        assert arrays and all(np.array_equal(value, shipped[key]) for key, value in arrays.items())
    assert exported.keys() == {"base", "base-conditional", "object-map"}


def test_a_clip_for_all_holds_the_base():
    whole = b"".join(vcm.encode_clip(sliding(3), "all"))
    assert [layer["name"] for layer in vcm.info(whole)["layers"]] == ["objects", "base", "picture-vvc"]
    assert vcm.extract(whole, "machines") == b"".join(vcm.encode_clip(sliding(3), "machines"))


def test_a_pan_costs_a_fraction_of_its_frames_and_still_shows_its_person(astronaut):
    frames = [astronaut[number : 220 + number, 3 * number : 220 + 3 * number] for number in range(10)]
    inter, first, intra = (
        b"".join(vcm.encode_clip(part, "machines", quality=4, intra_period=period))
        for part, period in ((frames, 64), (frames[:1], 64), (frames[1:], 1))
    )
    assert len(inter) - len(first) < len(intra) / 4
    assert {found[0].label for _, found in vcm.infer_clip(inter, "detection")} == {"person"}


def test_no_network_is_loaded_only_to_see_whether_its_head_fits(astronaut, monkeypatch):
    loaded, make = [], registry.make_network
    monkeypatch.setattr(registry, "make_network", lambda spec, device: loaded.append(spec) or make(spec, device))
    spec = "timm:test_resnet,weights=random,size=64"
    vcm.infer(vcm.encode(astronaut, "machines", quality=1), "classification", network=spec, model=vcm.Model())
    assert loaded == [spec]
