"""Every recipe and task on the pretend GPU. test_devices.py runs these in a process of their own."""

import pytest
import torch

import toys
import vcm
from pretend_gpu import StrayTensorError, pretend_gpu
from support import sliding
from vcm.core.registry import make_network, names
from vcm.core.tensors import to_batch
from vcm.data.images import size_of
from vcm.data.text import read_yaml
from vcm.weights import FOLDER

ONCE = {"steps": 1, "batch": 2, "reuse": 1, "start_from": None, "report": None, "snapshot": None, "progress": False}
SMALL = {"crop": 64, "statistics_crops": 2}
LAYER_SIZES = dict.fromkeys(("stride", "channels", "encoder_width", "decoder_width", "prior_width"), 16)
RECIPES = {
    "mask-head": {"crop": 64},
    "objects-base": {**SMALL, "sizes": LAYER_SIZES | {"encoder_blocks": 1, "decoder_blocks": 1}},
    "classification-head": {"crop": 64, "width": 16, "blocks": 1, "batch": 1},
    "preview": {"crop": 64, "objects": FOLDER / "objects.safetensors"},
    "picture": {**SMALL, "model": []},
    "temporal-motion": {**SMALL, "frames": 3, "synthetic_share": 1},
    "trellis-picture": toys.PICTURE,
    "post-filter": {"crop": 32, "pool": 1, "preset": "faster", "bfloat16": False},
    "base": {**toys.BASE, "emphasis": {"detector": "yolox-nano"}},
    "refinement": {"crop": 48, "statistics_batches": 1, "bfloat16": False},
    "fast-decoder-start": {"crop": 64, "bfloat16": False},
    "base-objects-head": {"crop": 64, "width": 16, "blocks": 1, "batch": 1, "bfloat16": False},
    "machine-filter": {"crop": 48, "pool": 1, "preset": "faster", "jury": toys.JURY, "bfloat16": False},
    "base-conditional": {**toys.BASE_INTER, "steps": 1},
    "picture-inter": {**toys.INTER, "steps": 1},
    "object-map": {"crop": 128, "bfloat16": False, "snapshot": None},
    "upscale": {"crop": 32, "bfloat16": False},
}
ON_THE_BASE = ("upscale", "base-conditional", "refinement", "base-objects-head", "machine-filter", "fast-decoder-start")


@pytest.fixture
def device():
    with pretend_gpu() as name:
        yield name


@pytest.fixture(scope="module")
def models(photos, tmp_path_factory):
    paths = [
        toys.train(name, photos, tmp_path_factory, RECIPES[name] | ONCE).output for name in ("base", "trellis-picture")
    ]
    for name in ("refinement", "base-objects-head"):
        paths.append(toys.train(name, photos, tmp_path_factory, ONCE | RECIPES[name], model=paths[:2]).output)
    return paths


def test_the_device_is_strict(device):
    ones = torch.ones(2, device=device)
    assert (ones + torch.tensor(1)).tolist() == [2, 2]
    for mistake in (lambda: ones + torch.ones(2), ones.double, lambda: torch.ones(2)[ones.long()]):
        with pytest.raises(StrayTensorError):
            mistake()
    with pytest.raises((RuntimeError, TypeError)):
        ones.numpy()


def test_no_recipe_is_left_out():
    assert {read_yaml(toys.config(name))["recipe"] for name in RECIPES} == set(names("recipe"))


@pytest.mark.parametrize("name", RECIPES)
def test_recipes(models, photos, labelled, tmp_path, device, name):
    settings = {"data": labelled if name == "mask-head" else photos, **ONCE, **RECIPES[name]}
    if name in ON_THE_BASE:
        settings["model"] = models[:2]
    if name in ("temporal-motion", "base-conditional", "picture-inter"):
        settings |= {"data": toys.write_clips(tmp_path), "photos": [photos]}
    assert vcm.train(toys.config(name), output=tmp_path / "a.safetensors", device=device, **settings).output.exists()


@pytest.mark.parametrize("task", ["classification", "segmentation"])
def test_finetuning(labelled, photos, tmp_path, device, task):
    data = photos if task == "classification" else labelled
    assert vcm.finetune(task=task, data=data, output=tmp_path / "a.safetensors", device=device, **ONCE).output.exists()


@pytest.mark.parametrize("with_models", [False, True])
def test_streams_cross_between_devices(models, astronaut, device, with_models):
    here, there = (vcm.Model(models * with_models, device=one) for one in ("cpu", device))
    stream = vcm.encode(astronaut[:96, 64:160], quality=5, effort=int(with_models), model=there)
    for data in [stream, vcm.extract(stream, "detection"), *([vcm.extract(stream, "machines")] if with_models else [])]:
        assert abs(vcm.decode(data, model=here).pixels.astype(int) - vcm.decode(data, model=there).pixels).max() <= 1
    for data in [stream, *([vcm.extract(stream, "machines")] if with_models else [])]:
        for task in ("classification", "detection", "segmentation"):
            ours, theirs = ([one.label for one in vcm.infer(data, task, model=model)[:1]] for model in (here, there))
            assert ours == theirs


def test_the_module(astronaut, device):
    batch = to_batch(astronaut[:64, :80]) / 255
    codec, x = vcm.nn.ScalableCodec(4).to(device), batch.to(device).requires_grad_()
    out = codec(x)
    (out["bits"].sum() + out["x_hat"].sum() + out["base_hat"].sum()).backward()
    assert all(one.device == x.device for one in (*out.values(), x.grad))
    assert (to_batch(vcm.decode(codec.compress(x)[0]).pixels) / 255 - batch).abs().mean() < 0.03


def test_clips(device):
    model = vcm.Model(device=device)
    clip = b"".join(vcm.encode_clip(sliding(3), "detection", model=model))
    assert (
        len(list(vcm.infer_clip(clip, "tracking", model=model))) == len(list(vcm.decode_clip(clip, model=model))) == 3
    )


@pytest.mark.parametrize(
    "spec",
    [
        "timm:test_resnet,weights=random,size=64",
        "torchvision:fasterrcnn_mobilenet_v3_large_320_fpn,weights=random,size=64",
        "torchvision:lraspp_mobilenet_v3_large,weights=random,size=64",
    ],
)
def test_other_networks(astronaut, device, spec):
    ours, theirs = (make_network(spec, one).predict(astronaut, size_of(astronaut)) for one in ("cpu", device))
    assert [one.category_id for one in ours[:1]] == [one.category_id for one in theirs[:1]]


@pytest.mark.parametrize("stage", [{"box_share": 1}, {"box_share": 0}, {"tune": "decoder"}])
def test_finetuning_the_base(models, labelled, tmp_path, device, stage):
    settings = {"uses": "machines", "task": "detection", "model": models[0], **stage, **ONCE}
    assert vcm.finetune(data=labelled, output=tmp_path / "a.safetensors", device=device, **settings).output.exists()
