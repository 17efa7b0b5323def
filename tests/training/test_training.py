import json
import subprocess
import sys
from fractions import Fraction

import pytest
import torch
import yaml

import vcm
from support import ROOT, sliding
from vcm.core.registry import lookup
from vcm.core.tensors import tensor_digest
from vcm.data.configs import load_settings
from vcm.data.text import read_yaml
from vcm.data.video.writer import write_clip
from vcm.system.weight_files import load_tensors
from vcm.training.finetune import FinetuneRecipe, FinetuneSettings
from vcm.training.photos import Photos
from vcm.training.recipe import Source
from vcm.training.recipes.machine import MachineRecipe

CONFIGS = ROOT / "configs" / "train"
TOY = {"steps": 2, "batch": 1, "reuse": 1, "start_from": None, "report": None, "progress": False}
SIZES = {
    "stride": 16,
    "channels": 16,
    "encoder_width": 16,
    "encoder_blocks": 1,
    "decoder_width": 16,
    "decoder_blocks": 1,
    "prior_width": 16,
}
TOY_LAYER = {**TOY, "crop": 64, "statistics_crops": 4, "sizes": SIZES}
TOY_RESNET = "timm:test_resnet,weights=random,size=64"


def weights_digest(path):
    return tensor_digest(load_tensors(path)[0])


def test_the_shipped_recipes_train_a_working_model(photos, labelled, tmp_path, astronaut):
    def run(name, output, **settings):
        return vcm.train(
            CONFIGS / f"{name}.yaml",
            **{"data": photos, "output": tmp_path / f"{output}.safetensors", **TOY, **settings},
        )

    folder = tmp_path / "model"
    base = run("mask-head-base", "mask-head-base", data=labelled, crop=64).output
    run("mask-head", "model/mask-head", data=labelled, crop=64, start_from=base)
    base = run("objects-base", "objects-base", **TOY_LAYER).output
    run("objects", "model/objects", **{**TOY_LAYER, "start_from": base})
    run("scene", "model/scene", **TOY_LAYER)
    run("preview", "model/preview", objects=folder / "objects.safetensors", crop=64)
    picture = {"crop": 64, "statistics_crops": 2}
    base = run("picture-base", "base", **picture).output
    run("picture-alone", "alone", start_from=base, **picture)
    run("picture", "model/picture", start_from=base, model=folder, **picture)

    for name in "ab":
        write_clip(tmp_path / "clips" / f"{name}.y4m", enumerate(sliding(4)), Fraction(30))
    temporal = {"photos": [photos], "model": folder, "frames": 3, "crop": 64, "statistics_crops": 2}
    base = run("temporal-base", "temporal-base", data=tmp_path / "clips", **temporal).output
    run("temporal", "model/temporal", data=tmp_path / "clips", start_from=base, **temporal)

    model = vcm.Model(folder)
    clip = b"".join(vcm.encode_clip(sliding(3), "detection", model=model))
    assert len(list(vcm.infer_clip(clip, "tracking", model=model))) == 3
    stream = vcm.encode(astronaut, model=model)
    assert abs(vcm.decode(stream, model=model).pixels.astype(int) - astronaut).mean() < 10
    assert len(vcm.infer(stream, "classification", model=model)) == 5
    stock, own_masks = vcm.encode(astronaut), f"yolox-nano-mask:mask_head={folder / 'mask-head.safetensors'}"
    for data in (stream, stock):
        found = vcm.infer(data, "segmentation", model=model, network=own_masks)
        assert sorted(one.bbox for one in found) == sorted(
            one.bbox for one in vcm.infer(data, "detection", model=model, skip_head=True)
        )
        assert all(one.segmentation["size"] == [256, 256] for one in found)
    assert (
        found[0].label == "person"
        and found[0].segmentation != vcm.infer(stock, "segmentation", skip_head=True)[0].segmentation
    )
    with pytest.raises(vcm.StreamError, match="made for decoder"):
        vcm.decode(stream)
    alone = vcm.encode(astronaut, "picture", model=vcm.Model(tmp_path / "alone.safetensors"))
    assert [layer["name"] for layer in vcm.info(alone)["layers"]] == ["picture-alone"]


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_configs_are_valid(path):
    assert load_settings(lookup("recipe", read_yaml(path)["recipe"]).settings_class, path, {}).steps > 100


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("mpeg-*.yaml")), ids=lambda path: path.stem)
def test_mpeg_configs_at_toy_size(path, photos, tmp_path, astronaut):
    """With a light torchvision detector in the place of X101-FPN."""
    network = "torchvision:fasterrcnn_mobilenet_v3_large_320_fpn,weights=random,size=64"
    sizes = TOY_LAYER if read_yaml(path)["recipe"] == "machine" else {**TOY, "crop": 64, "width": 16, "blocks": 1}
    trained = vcm.train(path, data=photos, output=tmp_path / "a.safetensors", network=network, device="cpu", **sizes)
    model = vcm.Model(trained.output)
    stream = vcm.encode(astronaut[:32], "custom" if "sizes" in sizes else "detection", model=model)
    assert vcm.infer(stream, "detection", model=model) != vcm.infer(
        vcm.encode(astronaut[:32], "detection"), "detection"
    )


def test_an_interrupted_run_resumes_to_the_same_weights(photos, tmp_path, monkeypatch):
    settings = {**TOY_LAYER, "data": photos, "steps": 5, "validate_every": 2, "network": TOY_RESNET}
    unbroken = vcm.train(CONFIGS / "scene.yaml", output=tmp_path / "a.safetensors", **settings)
    loss, steps = MachineRecipe.loss, []

    def interrupted_once(self, batch, progress):
        steps.append(round(5 * progress))
        if len(steps) == 4:
            raise KeyboardInterrupt
        return loss(self, batch, progress)

    monkeypatch.setattr(MachineRecipe, "loss", interrupted_once)
    settings["output"] = tmp_path / "b.safetensors"
    with pytest.raises(KeyboardInterrupt):
        vcm.train(CONFIGS / "scene.yaml", **settings)
    with pytest.raises(vcm.VcmError, match="different seed"):
        vcm.train(CONFIGS / "scene.yaml", seed=1, **settings)
    resumed = vcm.train(CONFIGS / "scene.yaml", **settings)
    assert steps == [0, 1, 2, 3, 2, 3, 4]
    assert weights_digest(resumed.output) == weights_digest(unbroken.output)


def test_validation_images_are_never_drawn(photos):
    import numpy as np

    split = Photos([Source(folder=photos)], 200)
    assert len(split.validation) == 1
    assert set(split.draw(200, np.random.default_rng(0))) == set(photos.iterdir()) - set(split.validation)


def test_a_head_lets_stored_streams_serve_a_new_task(photos, tmp_path, whole_stream):
    stored = vcm.extract(whole_stream, "detection")
    settings = {
        **TOY,
        "network": "torchvision:lraspp_mobilenet_v3_large,weights=random,size=64",
        "width": 16,
        "blocks": 1,
        "crop": 64,
    }
    settings |= {"report": tmp_path / "report", "compare_with": "jpeg:scale=100,quality=50"}
    trained = vcm.train(
        CONFIGS / "classification-head.yaml", data=photos, output=tmp_path / "head.safetensors", **settings
    )
    with pytest.raises(vcm.StreamError, match="no layer for semantic"):
        vcm.infer(stored, "semantic")
    assert vcm.infer(stored, "semantic", model=vcm.Model(trained.output))[0].segmentation["size"] == [256, 256]
    assert vcm.Results.load(trained.report).metrics == ["agreement"]


@pytest.mark.parametrize("name", ["base-search-head", "classification-head", "scene"])
def test_a_report_on_search_is_refused_before_training(name, photos, tmp_path):
    settings = TOY | {"network": "dinov2:weights=random", "report": tmp_path / "report"}
    with pytest.raises(vcm.VcmError, match=r"report.*class labels"):
        vcm.train(CONFIGS / f"{name}.yaml", data=photos, output=tmp_path / "a.safetensors", **settings)
    assert not list(tmp_path.iterdir())


def test_two_processes_under_torchrun(photos, tmp_path):
    settings = (
        read_yaml(CONFIGS / "scene.yaml")
        | TOY_LAYER
        | {"data": str(photos), "network": TOY_RESNET, "steps": 4, "settle": 0.4}
    )
    del settings["progress"]
    (tmp_path / "toy.yaml").write_text(yaml.safe_dump(settings))
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    subprocess.run(
        [*torchrun, "-m", "vcm", "train", tmp_path / "toy.yaml", "-q", "-o", tmp_path / "two.safetensors"],
        check=True,
        timeout=300,
    )
    alone = vcm.train(tmp_path / "toy.yaml", output=tmp_path / "one.safetensors", progress=False)
    assert json.loads((tmp_path / "two.log.json").read_text())["step"] == alone.steps == 4
    one, two = (load_tensors(tmp_path / f"{name}.safetensors")[0] for name in ("one", "two"))
    assert torch.equal(one["stacking.mean"], two["stacking.mean"])
    assert not torch.equal(one["adapter.linear.weight"], two["adapter.linear.weight"])


@pytest.mark.parametrize("task", ["detection", "segmentation", "classification"])
def test_finetuning_lowers_its_loss_and_changes_only_the_encoder(labelled, tmp_path, task):
    import numpy as np

    from vcm.training.optimiser import Optimiser

    classes = "tabby" if task == "classification" else "person,cat"
    recipe = FinetuneRecipe(
        FinetuneSettings(task=task, data=labelled, output=tmp_path / "e.safetensors", classes=classes)
    )
    with torch.no_grad():
        batch = recipe.draw(2, np.random.default_rng(0))
    optimiser, losses = Optimiser(recipe.module, 2e-4), []
    for _ in range(5):
        torch.manual_seed(0)
        losses.append(recipe.loss(batch, 0.1))
        losses[-1].backward()
        optimiser.step(0.1)
    assert losses[-1] < losses[0]
    assert recipe.module.layer.as_stored().decoder_id == recipe.module.best.as_stored().decoder_id


def test_finetuning_never_returns_a_worse_encoder(photos, tmp_path, astronaut):
    trained = vcm.finetune(task="detection", data=photos, output=tmp_path / "e.safetensors", learning_rate=0.1, **TOY)
    assert trained.validations[-1]["cost"] > trained.validations[-1]["lowest cost"]
    assert vcm.encode(astronaut, "detection", model=vcm.Model(encoder=trained.output)) == vcm.encode(
        astronaut, "detection"
    )


@pytest.mark.parametrize("tune", ["head", "both"])
def test_tuning_the_decoder_gives_a_new_id(photos, tmp_path, astronaut, tune, monkeypatch):
    monkeypatch.setattr(FinetuneRecipe, "initialise", lambda _: None)  # So that the start cannot win.
    model = vcm.Model(
        vcm.finetune(task="detection", data=photos, output=tmp_path / "e.safetensors", tune=tune, **TOY).output
    )
    stream = vcm.encode(astronaut, "detection", model=model)
    assert vcm.infer(stream, "detection", model=model)[0].label == "person"
    with pytest.raises(vcm.StreamError, match="made for decoder"):
        vcm.infer(stream, "detection")


def test_training_does_not_overwrite_the_weights_that_it_reads(cli, photos, tmp_path):
    weights = tmp_path / "objects.safetensors"
    weights.write_bytes(b"hours of training")
    for command in (
        ["train", CONFIGS / "preview.yaml", "--set", f"objects={weights}"],
        ["train", CONFIGS / "picture.yaml", "--set", f"model={weights}"],
        ["train", CONFIGS / "objects.yaml", "--set", f"start_from={weights}"],
        ["finetune", "--task", "detection", "--model", weights],
    ):
        cli(*command, "--data", photos, "-o", weights).refused(2, weights, "overwrite")
    assert weights.read_bytes() == b"hours of training"
