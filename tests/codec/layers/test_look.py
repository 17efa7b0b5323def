"""Other decoders for a toy picture, and decoding a crop."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import toys
import vcm
from support import GOLDEN, photo
from vcm.codec.blocks import unet
from vcm.core.losses import grid_error
from vcm.core.registry import make_codec
from vcm.core.tensors import count_multiply_adds
from vcm.data.images import read_image
from vcm.metrics.lpips import BACKBONE
from vcm.metrics.picture import Fidelity, psnr


def toy_look(name, toy_picture, photos, folders, **more):
    toy = {"model": toy_picture.output, "crop": 32, "batch": 4, "reuse": 4, "steps": 80, "learning_rate": 0.004}
    return toys.train(name, photos, folders, toys.SMALL | toy, **more).output


@pytest.fixture(scope="module")
def paths(toy_base, toy_picture, toy_refinement, photos, tmp_path_factory):
    more = {"upscale": {}, "denoise": {"qualities": [5, 6]}, "sharp": {"jury": toys.JURY, "steps": 4}}
    looks = [toy_look(name, toy_picture, photos, tmp_path_factory, **settings) for name, settings in more.items()]
    return [toy_base.output, toy_picture.output, toy_refinement.output, *looks]


@pytest.fixture(scope="module")
def model(paths):
    return vcm.Model(paths)


@pytest.mark.parametrize("name", ["upscale", "denoise"])
def test_they_beat_plain_decoding_of_the_same_stream(paths, astronaut, name):
    ours, plain = (
        make_codec(f"look:{name},decoder={one},model={'+'.join(map(str, paths))}") for one in ("look", "plain")
    )
    assert ours.identity() == plain.identity() and ours.decoder_identity() != plain.decoder_identity()
    data = ours.encode(astronaut, {"quality": 5.5})
    assert psnr(astronaut, ours.decode(data)) > psnr(astronaut, plain.decode(data)) + 0.05


@pytest.mark.parametrize("name", ["upscale", "denoise"])
def test_the_shipped_ones_gain_half_a_decibel(astronaut, name):
    ours, plain = (make_codec(f"look:{name},decoder={one}") for one in ("look", "plain"))
    data = ours.encode(astronaut, {"quality": 5})
    assert psnr(astronaut, ours.decode(data)) > psnr(astronaut, plain.decode(data)) + 0.5


@pytest.mark.parametrize("name, side", [("astronaut.png", 512), ("chelsea.png", 451)])
def test_the_shipped_sharp_look_trades_psnr_for_lpips(name, side, from_hub):
    from_hub(BACKBONE, "model.safetensors")
    image = photo(name, side)[:256, 128:384].copy()  # Not shrunk: that removes the grain that the look imitates.
    stream, metric = vcm.encode(image, "picture", quality=2), Fidelity(perceptual=True)
    sharp, plain = (metric.tally(image, vcm.decode(stream, look=look).pixels) for look in ("sharp", "plain"))
    assert sharp["picture.lpips"] > plain["picture.lpips"] + 0.2
    assert plain["picture.psnr"] - 1 < sharp["picture.psnr"] < plain["picture.psnr"]


def test_a_rival_runs_after_the_restoration(paths, toy_picture, photos, tmp_path_factory, astronaut):
    rival = toy_look("denoise", toy_picture, photos, tmp_path_factory, after_decoding=True, steps=1)
    stream = vcm.encode(astronaut[:64], "picture", picture_codec="alone", model=(ours := vcm.Model(paths)))
    plain, direct, after = (
        count_multiply_adds(lambda model=model, denoise=denoise: vcm.decode(stream, model=model, denoise=denoise))
        for model, denoise in ((ours, False), (ours, True), (vcm.Model([rival, *paths]), True))
    )
    assert plain == direct < after


@settings(max_examples=12)
@given(st.integers(0, 200), st.integers(0, 150), st.integers(1, 50), st.integers(1, 50), st.integers(0, 4))
def test_a_crop_equals_that_part_of_the_whole(model, astronaut, x, y, width, height, case):
    use, view, options = [
        ("picture", 640, {}),
        ("picture", 640, {"upscale": 2}),
        ("picture", 640, {"look": "sharp"}),
        ("machines", 640, {}),
        ("machines", 100, {}),
    ][case]
    stream, scale = vcm.encode(astronaut[:201, :251], use, view=view, model=model), options.get("upscale", 1)
    whole, part = (
        vcm.decode(stream, model=model, crop=crop, **options).pixels for crop in (None, (x, y, width, height))
    )
    assert whole.shape == (201 * scale, 251 * scale, 3)
    expected = whole[scale * y : scale * (y + height), scale * x : scale * (x + width)]
    assert part.shape == expected.shape and np.abs(part.astype(int) - expected).max() <= 1
    assert (part != expected).sum() <= 1 + part.size // 1000  # Only where a float rounds the other way.


@pytest.mark.parametrize("name", ["image-all.vcm", "image-vvc.vcm"])
def test_streams_of_the_release_are_cropped_too(name):
    whole, part = (vcm.decode(GOLDEN / name, crop=crop).pixels for crop in (None, (9, 17, 20, 11)))
    assert np.abs(part.astype(int) - whole[17:28, 9:29]).max() <= 1


def test_the_network_runs_only_there_and_tiles_of_an_enlargement_leave_no_seams(model, monkeypatch):
    picture, weights, network = (
        torch.randn(1, 3, 300, 310),
        torch.eye(6)[:1],
        model.current("upscale").module.network,
    )
    whole, part = (
        count_multiply_adds(lambda w=window: network(picture, weights, w)) for window in (None, np.s_[90:99, 90:99])
    )
    assert part < 0.2 * whole
    untiled = network(picture, weights)
    monkeypatch.setattr(unet, "TILE", 96)
    assert torch.allclose(network(picture, weights), untiled, atol=1e-4)


def test_silent_channels_at_the_networks_end_still_learn():
    torch.manual_seed(0)
    network = unet.UNet(unet.UNetSizes(widths=(8, 8, 8), blocks=(1, 1, 1)), 6)
    torch.nn.init.normal_(network.leave.weight)
    network.merge2.bias.data[:4] = -100
    network(torch.randn(1, 3, 16, 16), torch.eye(6)[:1]).square().mean().backward()
    assert (network.merge2.bias.grad[:4] < 0).all()


def test_a_weave_costs_more_than_grain_or_a_tint():
    torch.manual_seed(0)
    grain = torch.randn(1, 3, 64, 64)
    weave = grain[..., :8, :8].repeat(1, 1, 8, 8)
    assert grid_error(weave) > 30 * grid_error(grain) > grid_error(torch.ones_like(grain)) == 0


def test_the_command_line(paths, model, cli, astronaut, tmp_path):
    (stream := tmp_path / "a.vcm").write_bytes(vcm.encode(astronaut[:40, :50], "picture", model=model))
    decode = ("decode", stream, "-o", tmp_path / "a.png", *(word for path in paths for word in ("--model", path)))
    assert cli(*decode, "--upscale", 2, "--crop", "1,2,30,20").status == 0
    assert read_image(tmp_path / "a.png").shape == (40, 60, 3)
    cli(*decode, "--upscale", 2, "--denoise").refused(2, "choose one")
    cli(*decode, "--crop", "1,2,50,20").refused(1, stream, "within the 50x40")
    cli(*decode, "--crop", "1,2").refused(2, "four whole numbers")
    cli(*decode[:-2], "--look", "sharp").refused(1, "no sharp weights")
    stream.write_bytes(vcm.extract(stream, "machines"))
    cli(*decode, "--denoise").refused(1, "has neither")
