"""The part of the base's importance map that finds objects, and networks that learn inter frames."""

import io

import numpy as np
import pytest
import skimage.data
import torch

import toys
import vcm
from vcm.codec.bitstream.clip_reader import ClipReader
from vcm.codec.bitstream.headers import Payload
from vcm.codec.layers.base.coder import BaseCoder, pyramid_of
from vcm.core.tensors import to_batch
from vcm.system.weight_files import load_arrays, load_description, save_tensors
from vcm.training.recipes.base_head import BaseHeadRecipe
from vcm.weights import FOLDER
from vcm.weights.object_network import STRENGTHS


@pytest.fixture(scope="module")
def trained(photos, tmp_path_factory):
    settings = {**toys.SMALL, "crop": 128, "steps": 12, "strengths": [0.6, 0.6, 0.6, 0.6, 0.3, 0], "validate_every": 1}
    return toys.train("object-map", photos, tmp_path_factory, settings)


def gates(model, image, quality):
    return model.current("base").built(BaseCoder).gates(pyramid_of(image, quality, 0), quality)


def test_it_learns_and_its_streams_open_anywhere(trained, astronaut):
    first, *_, last = trained.validations
    assert last["error of features"] < first["error of features"]
    stream = vcm.encode(astronaut, "machines", model=(model := vcm.Model(encoder=trained.output)))
    assert (vcm.decode(stream).pixels == vcm.decode(stream, model=model).pixels).all()


@pytest.mark.parametrize(("logit", "quality", "share"), [(30, 2, 1), (-30, 2, 0.4), (-1, 5, 0.85), (-30, 6, 1)])
def test_the_gate_closes_by_the_strength_where_there_is_no_object(trained, astronaut, tmp_path, logit, quality, share):
    arrays, facts = load_arrays(trained.output), load_description(trained.output)
    sure = {"objects_leave.weight": 0 * arrays["objects_leave.weight"], "objects_leave.bias": np.float16([logit])}
    save_tensors(tmp_path / "sure.safetensors", arrays | sure, facts)
    save_tensors(tmp_path / "none.safetensors", {k: v for k, v in arrays.items() if "objects_" not in k}, facts)
    models = (vcm.Model(encoder=tmp_path / f"{name}.safetensors") for name in ("sure", "none"))
    closed, plain = (gates(model, astronaut[:75, :131], quality) for model in models)
    for level, kept in enumerate([share] * 4 + [1] * 2):
        assert closed[level] == pytest.approx(kept * plain[level], abs=2e-3)


def test_the_shipped_network_mutes_a_texture_and_keeps_a_person(astronaut):
    grass = np.dstack([skimage.data.grass()[:256, :256]] * 3)
    image, finding = np.hstack([astronaut, grass]), vcm.Model(encoder=FOLDER / "object-map.safetensors")
    kept = gates(finding, image, 3)[3][0, 0] / gates(vcm.Model(), image, 3)[3][0, 0]
    assert kept[2:12, 4:10].mean() > 0.9 and kept[:, -8:].mean() < 0.6


def test_only_clips_with_inter_frames_use_it():
    frames = [np.dstack([skimage.data.grass()[top : top + 128, :128]] * 3) for top in (0, 300)]

    def sizes(model, period):
        data = b"".join(vcm.encode_clip(frames, "machines", intra_period=period, model=model))
        return np.array([len(one.data) for one in ClipReader(io.BytesIO(data)) if isinstance(one, Payload)])

    shipped, without = vcm.Model(), vcm.Model(FOLDER / "base.safetensors")
    assert (sizes(shipped, 1) == sizes(without, 1)).all()
    intra, inter = sizes(shipped, 64) / sizes(without, 64)
    assert 2 * inter < intra < 0.95


def test_a_tuned_encoder_keeps_its_own_network_and_strengths_in_clips(trained):
    arrays, own = vcm.Model(encoder=trained.output).current("base").for_clips.arrays, load_arrays(trained.output)
    assert (arrays["encoder.objects_leave.weight"] == own["objects_leave.weight"]).all()
    assert arrays[f"encoder.{STRENGTHS}"].ravel() == pytest.approx([0.6, 0.6, 0.6, 0.6, 0.45, 0.25], abs=1e-3)


def test_training_and_coding_see_the_same_map(trained, astronaut):
    model, image = vcm.Model(encoder=trained.output), astronaut[:141, :199].copy()
    _, maps = model.current("base").module.analyse(to_batch(image), torch.tensor([3.0]))
    for ours, exact in zip(maps, gates(model, image, 3), strict=True):
        assert ours.numpy() == pytest.approx(exact, abs=1e-3)


def test_a_decoder_learns_from_inter_frames(photos, toy_clips, tmp_path_factory):
    clips = {"data": [toy_clips], "frames": 4, "long_side": [128, 256], "share": 1}
    settings = {**toys.SMALL, "jury": toys.JURY, "crop": 64, "steps": 8, "validate_every": 1, "clips": clips}
    first, *_, last = toys.train("fast-decoder", photos, tmp_path_factory, settings, start_from=None).validations
    assert last["q3.5 inter distortion"] < first["q3.5 inter distortion"]


def test_a_head_learns_from_inter_frames(photos, toy_clips, tmp_path_factory, monkeypatch):
    monkeypatch.setattr(
        BaseHeadRecipe, "_validation_samples", property(lambda own: own.draw(4, np.random.default_rng(0)))
    )
    monkeypatch.setattr(BaseHeadRecipe, "_sample", None)  # No still is read.
    clips = {"data": [toy_clips], "frames": 4, "crop": 64, "long_side": [128, 256], "share": 1}
    settings = {**toys.SMALL, "crop": 64, "width": 16, "steps": 8, "validate_every": 1, "clips": clips}
    first, *_, last = toys.train("base-objects-head-start", photos, tmp_path_factory, settings).validations
    assert last["loss"] < first["loss"]
