"""The machine decoder for VVC's pictures, from a toy base."""

import numpy as np
import pytest

import toys
import vcm
from vcm.core.losses import feature_error
from vcm.core.registry import make_codec, make_network
from vcm.data.configs import load_settings
from vcm.metrics.picture import psnr
from vcm.training.recipes.machine_filter import MachineFilterRecipe, MachineFilterSettings


@pytest.fixture(scope="module")
def toy(toy_base, photos, tmp_path_factory):
    output = tmp_path_factory.mktemp("filter") / "filter.safetensors"
    settings = {"crop": 48, "pool": 4, "preset": "faster", "steps": 90, "learning_rate": 0.004, "bfloat16": False}
    return {"data": photos, "output": output, "model": toy_base.output, "jury": toys.JURY, "batch": 2, **settings}


@pytest.fixture(scope="module")
def trained(toy):
    return vcm.train(toys.config("machine-filter"), progress=False, **toy)


def test_training_improves_on_the_decoder_of_the_base(toy, trained):
    recipe = MachineFilterRecipe(load_settings(MachineFilterSettings, toys.config("machine-filter"), toy))
    recipe.initialise()
    assert recipe.module.decoder.leave.weight.any()
    batch = recipe.draw(16, np.random.default_rng(1))
    before = recipe.loss(batch, 0)
    recipe.module.continue_from(trained.output)
    assert recipe.loss(batch, 0) < 0.97 * before


def test_the_shipped_one_keeps_the_picture_and_helps_a_teacher(astronaut):
    plain, filtered = (make_codec(f"vvc:preset=faster{more}") for more in ("", ",filter=machines"))
    data, network = plain.encode(astronaut, {"qp": 42, "scale": 100}), make_network("yolox-nano:split=backbone")
    pictures = astronaut, plain.decode(data), filtered.decode(data)
    original, before, after = (network.front(network.preprocess(picture)) for picture in pictures)
    assert feature_error(after, original) < feature_error(before, original)
    assert psnr(pictures[1], pictures[2]) > 25


def test_the_anchor_shares_its_streams(trained, astronaut):
    plain, filtered = (
        make_codec(f"vvc:preset=faster{more}") for more in ("", f",filter=machines,model={trained.output}")
    )
    assert plain.identity() == filtered.identity() and plain.decoder_identity() != filtered.decoder_identity()
    data = plain.encode(astronaut[:62, :82], {"qp": 42, "scale": 100})
    assert 0 < np.abs(filtered.decode(data).astype(int) - plain.decode(data)).mean() < 6
