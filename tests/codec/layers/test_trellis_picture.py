"""The trellis picture, trained at toy size."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import latent_digests
import reference_decoder
import vcm
from reference_trellis import trellis_latents
from support import ROOT, synthetic
from toys import PICTURE as TOY
from vcm.codec.bitstream.container import Stream
from vcm.codec.blocks import unet
from vcm.codec.layers.picture.coder import step_size
from vcm.codec.layers.picture.colour_axes import fit_rotation, rotation_matrix
from vcm.codec.layers.picture.compensation import compensation
from vcm.codec.layers.table import kind_named
from vcm.codec.wavelet import pyramid_scan as pyramid_walk
from vcm.codec.wavelet import transform as wavelet
from vcm.codec.wavelet.passes import Passes
from vcm.metrics.picture import psnr
from vcm.training.recipes.trellis_picture import TrellisPictureRecipe

CONFIG = ROOT / "configs" / "train" / "trellis-picture.yaml"


@pytest.fixture(scope="module")
def trained(toy_picture):
    return toy_picture


@pytest.fixture(scope="module")
def model(trained):
    return vcm.Model(trained.output)


def round_trip(model, image, **options):
    stream = vcm.encode(image, "picture", model=model, **options)
    return len(stream), psnr(image, vcm.decode(stream, model=model).pixels)


def priced(image, length, decibels, quality):
    return image.size * 255**2 / 10 ** (decibels / 10) / step_size(quality) ** 2 + 0.4 * 8 * length


def test_training_lowers_rate_plus_distortion(model, photos, tmp_path, astronaut):
    start = vcm.Model(vcm.train(CONFIG, data=photos, output=tmp_path / "a.safetensors", steps=1, **TOY).output)
    before, after = (priced(astronaut, *round_trip(one, astronaut, quality=3), 3) for one in (start, model))
    assert after < 0.95 * before


def test_rate_and_fidelity_rise_with_quality(model, astronaut):
    lengths, decibels = zip(*(round_trip(model, astronaut, quality=quality) for quality in (1, 2.5, 4, 6)), strict=True)
    assert list(lengths) == sorted(set(lengths)) and list(decibels) == sorted(decibels)
    assert 22 < decibels[0] < 28 and decibels[-1] > 39


def test_it_stands_alone_and_needs_its_model(model, astronaut):
    stream = vcm.extract(vcm.encode(astronaut[:64], "detection,picture", model=model), "picture")
    assert [layer["name"] for layer in vcm.info(stream)["layers"]] == ["picture-trellis"]
    with pytest.raises(vcm.StreamError, match="made for decoder"):
        vcm.decode(stream)
    parsed = Stream.from_bytes(stream)
    with pytest.raises(vcm.StreamError):
        vcm.decode(
            replace(parsed, layers=(replace(parsed.layers[0], kind=kind_named("picture-alone")),)).to_bytes(),
            model=model,
        )


@pytest.mark.parametrize(
    "image",
    [
        *(synthetic(*size) for size in [(1, 1), (17, 3), (2, 131), (1100, 9)]),
        np.zeros((40, 40, 3), np.uint8),
        np.random.default_rng(0).integers(0, 2, (40, 40, 3), np.uint8) * 255,
    ],
    ids=lambda image: f"{image.shape[:2]}-{image.mean():.0f}",
)
def test_any_size_and_content(model, image):
    assert round_trip(model, image, quality=6)[1] > 36


@pytest.mark.parametrize(("size", "quality", "tile"), [((150, 77), 5.5, 512), ((67, 50), 2, 12)])
def test_a_decoder_written_from_the_specification_agrees(trained, model, monkeypatch, size, quality, tile):
    monkeypatch.setattr(pyramid_walk, "TILE", tile)
    data = vcm.encode(synthetic(*size), "picture", quality=quality, model=model)
    reference = trellis_latents(trained.output, *reference_decoder.parse(data)[2][7], *size, tile)
    for ours, theirs in zip(latent_digests.latents(model, data).values(), reference, strict=True):
        assert (ours[0].permute(1, 2, 0).numpy() == theirs).all()


@pytest.mark.parametrize(("threads", "environment"), latent_digests.OTHER_PROCESSORS)
def test_other_instruction_sets_and_thread_counts(trained, model, astronaut, threads, environment):
    folder = trained.output.parent
    (folder / "image.vcm").write_bytes(vcm.encode(astronaut[:201], "picture", quality=5, model=model))
    assert latent_digests.printed_digests(threads, environment, folder) == latent_digests.digests(folder) != {}


@settings(max_examples=30)
@given(st.integers(0, 40), st.binary(max_size=200))
def test_garbage_behind_a_valid_checksum_is_refused_or_decoded(model, kept, garbage):
    stream = Stream.from_bytes(vcm.encode(synthetic(48, 20), "picture", model=model))
    layer = replace(stream.layers[0], payload=stream.layers[0].payload[:kept] + garbage)
    try:
        assert vcm.decode(replace(stream, layers=(layer,)).to_bytes(), model=model).pixels.shape == (20, 48, 3)
    except vcm.StreamError as error:
        assert "damaged" in str(error)


def test_effort_lowers_rate_plus_distortion(model, astronaut):
    image = astronaut[:128, 64:192]
    plain, optimised = (priced(image, *round_trip(model, image, quality=3, effort=effort), 3) for effort in (0, 2))
    assert optimised < plain


def test_tiles_of_the_restoration_leave_no_seams(model, monkeypatch):
    picture = 5 * torch.randn(1, 3, 150, 170, generator=torch.Generator().manual_seed(0))
    whole = model.current("picture-trellis").module.restoration(picture, torch.eye(6)[:1])
    monkeypatch.setattr(unet, "TILE", 40)
    assert not torch.allclose(whole, picture, atol=1e-3)
    assert torch.allclose(
        model.current("picture-trellis").module.restoration(picture, torch.eye(6)[:1]), whole, atol=1e-5
    )


@given(st.integers(1, 9), st.integers(1, 9), st.sampled_from([Passes(), Passes(1, 2)]), st.sampled_from([np, torch]))
def test_passes_hold_every_sample_once(height, width, passes, library):
    bands = 1 + library.arange(3.0 * passes.colours * height * width).reshape(1, -1, height, width)
    assert sum(int((values != 0).sum()) for values in passes.split(bands)) == 3 * passes.colours * height * width
    assert (passes.merge(passes.split(bands), height, width) == bands).all()


@given(st.lists(st.integers(-128, 127), min_size=3, max_size=3))
def test_any_code_is_a_rotation(code):
    (matrix,) = rotation_matrix(np.array([code]))
    assert np.allclose(matrix @ matrix.T, np.eye(3), atol=1e-5) and np.linalg.det(matrix) > 0


@given(st.integers(0, 2**32 - 1))
def test_the_fitted_rotation_puts_the_energy_first(seed):
    generator = torch.Generator().manual_seed(seed)
    direction, shades = (
        torch.randn(1, 1, 3, 1, 1, generator=generator),
        torch.randn(1, 3, 1, 40, 40, generator=generator),
    )
    bands = (20 * shades * direction / direction.norm()).flatten(1, 2)
    turned = wavelet.mixed(rotation_matrix(fit_rotation([bands])), bands)
    assert turned[:, ::3].square().sum() > 0.995 * bands.square().sum()


def test_compensation_lowers_the_error_of_the_picture():
    error = torch.randn(1, 3, 32, 32, generator=torch.Generator().manual_seed(0))
    change = compensation(error)
    assert np.allclose(compensation(error.numpy()), change, atol=1e-5)
    none, some, double = (wavelet.synthesise(-error, k * change, 64, 64).square().sum() for k in (0, 1, 2))
    assert some < 0.99 * min(none, double)


def test_a_run_goes_on_from_its_snapshot_alone(photos, tmp_path, monkeypatch):
    options = {**TOY, "data": photos, "snapshot": tmp_path / "snapshot.safetensors", "validate_every": 2}
    first, loss, seen = (
        vcm.train(CONFIG, output=tmp_path / "a.safetensors", steps=3, **options),
        TrellisPictureRecipe.loss,
        [],
    )

    def watched(self, batch, progress):
        seen.append((round(4 * progress), bool(self.module.layer.restoration.leave.weight.any())))
        return loss(self, batch, progress)

    monkeypatch.setattr(TrellisPictureRecipe, "loss", watched)
    second = vcm.train(CONFIG, output=tmp_path / "b.safetensors", steps=4, **options)
    assert seen == [(2, True), (3, True)] and second.validations[0] == first.validations[0]
    with pytest.raises(vcm.VcmError, match=r"snapshot\.safetensors: made with a different seed"):
        vcm.train(CONFIG, output=first.output, steps=4, seed=1, **options)
