"""Heads on a toy base."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import toys
import vcm
from latent_digests import latent_of
from vcm.codec.bitstream.container import Stream
from vcm.codec.layers.base import head as base_head
from vcm.codec.layers.base.head import BaseHead, BaseHeadDesign, Framing, aligned
from vcm.codec.wavelet import transform as wavelet
from vcm.core.interfaces import FeatureShape
from vcm.core.losses import feature_error
from vcm.core.registry import make_codec, make_network
from vcm.core.types import Size
from vcm.data.images import size_of
from vcm.training.recipes.base_head import BaseHeadRecipe


def toy_head(name, toy_base, photos, folders, **more):
    toy = {"model": toy_base.output, "width": 16, "blocks": 1, "crop": 64, "long_side": [100, 200], "reuse": 4}
    return toys.train(name, photos, folders, toys.SMALL | toy, learning_rate=0.004, **more).output


@pytest.fixture(scope="module")
def paths(toy_base, photos, tmp_path_factory):
    return [toy_base.output, toy_head("base-objects-head-start", toy_base, photos, tmp_path_factory, steps=60)]


@pytest.fixture(scope="module")
def model(paths):
    return vcm.Model(paths)


def test_training_brings_the_features_closer(model, astronaut):
    stream = Stream.from_bytes(vcm.encode(astronaut, "machines", quality=6, model=model))
    (head,), network = (
        [one.module for one in model.choices("base-head", model.current("base").decoder_id)],
        make_network("yolox-nano:split=first"),
    )
    ours = head(
        aligned(
            model.current("base").module.decoder, latent_of(model, stream.to_bytes()), Framing.of(network, stream.size)
        ),
        network.input_size(stream.size),
    )
    assert feature_error(ours, network.front(network.preprocess(astronaut))) < 0.98  # No constant gets below 1.


@pytest.mark.parametrize("task", ["detection", "segmentation"])
def test_one_head_serves_both_tasks_and_makes_no_picture(model, astronaut, monkeypatch, task):
    stream, seen = vcm.encode(astronaut[:200], "machines", model=model), []
    monkeypatch.setattr(wavelet, "to_pixels", lambda *_: pytest.fail("made a picture"))
    monkeypatch.setattr(BaseHead, "__call__", lambda *arguments: seen.append(1) or BaseHead.forward(*arguments))
    stock = "yolox-nano" if task == "detection" else "yolox-nano-mask"
    assert vcm.infer(stream, task, model=model) == vcm.infer(stream, task, network=stock, model=model)
    assert len(seen) == 2
    with pytest.raises(pytest.fail.Exception, match="made a picture"):
        vcm.infer(stream, "classification", model=model)


def test_a_classifier_has_a_head_too(toy_base, photos, tmp_path_factory, astronaut, monkeypatch):
    model = vcm.Model(
        [toy_base.output, toy_head("base-scene-head", toy_base, photos, tmp_path_factory, steps=1, batch=1)]
    )
    monkeypatch.setattr(wavelet, "to_pixels", lambda *_: pytest.fail("made a picture"))
    assert len(vcm.infer(vcm.encode(astronaut[:99], "machines", model=model), "classification", model=model)) == 5


@pytest.mark.parametrize(("share", "steps_with_it"), [(0, 4), (0.5, 2)])
def test_a_costly_tail_may_wait(toy_base, photos, tmp_path_factory, monkeypatch, share, steps_with_it):
    real, trained = BaseHeadRecipe._error_in_tail, []
    monkeypatch.setattr(
        BaseHeadRecipe, "_error_in_tail", lambda *given: trained.append(torch.is_grad_enabled()) or real(*given)
    )
    toy_head("base-objects-head-start", toy_base, photos, tmp_path_factory, steps=4, batch=1, tail_from=share)
    assert sum(trained) == steps_with_it and not trained[-1]  # Validation always has it.


def test_an_evaluation_shares_the_streams_of_the_base(paths, model, astronaut):
    head, picture = (make_codec(f"vcm:layer={layer},model={paths[0]}+{paths[1]}") for layer in ("head", "base"))
    for codec in (head, picture):
        codec.prepare("detection", make_network("yolox-nano"))
    assert head.identity() == picture.identity() and head.decoder_identity() != picture.decoder_identity()
    data = head.encode(astronaut, {"quality": 4})
    assert head.decode(data) == vcm.infer(data, "detection", model=model)
    with pytest.raises(vcm.UsageError, match="no head on the base fits"):
        head.prepare("classification", make_network("efficientnet-lite0"))


@given(st.integers(200, 900), st.integers(0, 2), st.floats(0.3, 1.5))
def test_the_low_band_is_resampled_to_where_the_network_looks(width, halvings, scale):
    ramp = torch.arange(float(width)).expand(1, 1, 16, width)
    for _ in range(halvings + 1):
        ramp = wavelet.analyse(ramp).low / 2
    content = Size(round((width - 50) * scale), 4)
    resampled = base_head._resampled(ramp, 0.0, 2, halvings, Framing((30, 0, width - 20, 16), content, content), 2)
    expected = 30 + (2 * torch.arange(resampled.shape[3]) + 1) * (width - 50) / content.width - 0.5
    inside = (expected > 45) & (expected < width - 70)  # Away from the mirrored edges.
    assert torch.allclose(resampled[0, 0, 0][inside], expected[inside], atol=0.1, rtol=5e-4)


def test_a_head_sizes_itself_for_features_of_any_strides(model, astronaut):
    shapes = {"fine": FeatureShape(3, 2), "middle": FeatureShape(5, 8), "coarse": FeatureShape(7, 32)}
    inputs = base_head.aligned_channels(model.current("base").module.design.decoder)
    head = BaseHead(BaseHeadDesign(layer="", inputs=inputs, network="", task="", features=shapes, width=8, blocks=0))
    stream = Stream.from_bytes(vcm.encode(astronaut, "machines", model=model))
    size = Size(101, 70)
    features = head(
        aligned(
            model.current("base").module.decoder,
            latent_of(model, stream.to_bytes()),
            Framing((0, 0, *size_of(astronaut)), Size(90, 70), size),
        ),
        size,
    )
    for name, (channels, stride) in shapes.items():
        assert features[name].shape == (1, channels, np.ceil(70 / stride), np.ceil(101 / stride))
