"""The picture that an objects layer predicts, and the models that were made to go with it."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import vcm
from support import GOLDEN
from vcm.codec.bitstream.container import Stream
from vcm.codec.blocks.quality import quality_weights
from vcm.codec.layers.retired import picture as picture_layer
from vcm.codec.layers.retired import restoration
from vcm.metrics.picture import psnr
from vcm.weights import FOLDER


@pytest.fixture(scope="module")
def model():
    return vcm.Model(FOLDER / "picture.safetensors")


def layers(stream):
    return [(layer["name"], layer["quality"]) for layer in vcm.info(stream)["layers"]]


def test_it_uses_the_objects_layer(model, astronaut):
    data = vcm.encode(astronaut, "detection,picture", quality=3, model=model)
    assert layers(data) == [("objects", 3), ("picture", 3)]
    ours, other = Stream.from_bytes(data), Stream.from_bytes(vcm.encode(astronaut[::-1], "detection"))
    swapped = replace(ours, layers=(other.layers[0], ours.layers[1])).to_bytes()
    assert psnr(astronaut, vcm.decode(swapped).pixels) < psnr(astronaut, vcm.decode(data).pixels) - 5


def test_the_default_stream_holds_the_layer_of_a_tuned_encoder(astronaut):
    image, tuned = astronaut[:96], vcm.Model(encoder=GOLDEN / "encoder.safetensors")
    stream = vcm.encode(image, model=tuned)
    assert layers(stream) == [("objects", 3), ("base", 5), ("refinement", 5)]
    assert vcm.extract(stream, "detection") == vcm.encode(image, "detection", model=tuned)
    assert vcm.extract(stream, "picture") == vcm.encode(image, "picture")


def test_tiles_leave_no_seams(model, monkeypatch, astronaut):
    def decibels():
        return psnr(astronaut, vcm.decode(vcm.encode(astronaut, "picture", model=model)).pixels)

    layer, picture = model.current("picture").module, torch.from_numpy(astronaut / 30).float().permute(2, 0, 1)[None]
    whole, untiled = layer.restoration(picture, quality_weights(2)), decibels()
    monkeypatch.setattr(restoration, "TILE", 96)
    monkeypatch.setattr(picture_layer, "TILE", 48)
    assert torch.allclose(layer.restoration(picture, quality_weights(2)), whole, atol=1e-4)
    assert decibels() == pytest.approx(untiled, abs=0.1)


def test_effort_lowers_rate_plus_distortion(model, astronaut):
    image, price = astronaut[:96, 64:160], float(model.current("picture").module.encoder.rate_weight)

    def cost(effort):
        data = vcm.encode(image, "picture", quality=3, effort=effort, model=model)
        errors = (vcm.decode(data).pixels - image.astype(float)) / picture_layer.step_size(3).item()
        return np.square(errors).sum() + price * 8 * len(data)

    assert cost(2) < cost(0)
