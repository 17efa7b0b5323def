"""Motion for the objects layer."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import latent_digests
import reference_decoder
import toys
import vcm
from support import photo
from vcm.codec.entropy.fixed_point import exact_copy
from vcm.codec.entropy.integers import UNIT
from vcm.codec.layers.features.motion import POSITION, LatentMover
from vcm.weights import FOLDER


def panning(count, speed):
    wide = photo("motorcycle_left.png", 640)[100:228]
    return [np.ascontiguousarray(wide[:, speed * number :][:, :416]) for number in range(count)]


@pytest.fixture(scope="module")
def mover():
    torch.manual_seed(0)
    mover = LatentMover(4, 8)
    for weight in mover.parameters():
        weight.data.normal_(0, 0.1)
    return exact_copy(mover)


@pytest.fixture(scope="module")
def toy(toy_clips, photos, tmp_path_factory):
    sizes = {"crop": 64, "frames": 3, "statistics_crops": 2, "steps": 4, "batch": 2, "reuse": 1, "synthetic_share": 1}
    return toys.train(
        "temporal-motion", toy_clips, tmp_path_factory, sizes, photos=[photos], progress=False, snapshot=None
    ).output


@given(st.integers(-3, 3), st.integers(-3, 3))
def test_whole_positions_move_exactly(mover, x, y):
    latent = torch.randint(-5000, 5000, (1, 4, 10, 12), generator=torch.Generator().manual_seed(0)).float()
    vectors = POSITION * torch.tensor([x, y]).expand(1, 10, 12, 2)
    for moved, start in zip(mover(latent, -latent, vectors), (latent, -latent), strict=True):
        assert torch.equal(moved[..., 3:-3, 3:-3], start.roll((-y, -x), (2, 3))[..., 3:-3, 3:-3])


@given(st.integers(-40, 40), st.integers(-40, 40))
def test_integer_moving_is_within_rounding_of_the_kind_that_is_trained(x, y):
    mover, vectors = LatentMover(16, 8), torch.tensor([x, y]).expand(1, 20, 20, 2)
    latent = torch.randint(-500, 500, (1, 16, 20, 20), generator=torch.Generator().manual_seed(0)).float()
    errors = exact_copy(mover)(latent, latent, vectors)[0] - UNIT * mover(latent / UNIT, latent, vectors)[0]
    assert errors.abs().max() <= 1


def test_motion_saves_bits_under_a_moving_camera(toy):
    shipped, briefly_trained, without = (
        len(b"".join(vcm.encode_clip(panning(5, 16), "detection", quality=4, model=vcm.Model(path))))
        for path in (None, toy, FOLDER / "temporal.safetensors")
    )
    assert shipped < briefly_trained < 0.75 * without


def test_a_decoder_written_from_the_specification_agrees(toy):
    model = vcm.Model(toy)
    data = b"".join(vcm.encode_clip(panning(4, 7), "detection", quality=4, model=model))
    reference = reference_decoder.clip_latents(FOLDER / "objects.safetensors", toy, data)
    ours = latent_digests.clip_latents(model, data)
    assert list(reference) == [1, 2, 3, 4]
    for frame, latent in reference.items():
        assert (ours[str(frame)][0].permute(1, 2, 0).numpy() == latent).all(), frame
