"""`timm:` and `torchvision:` build, and feed, the networks that those libraries would."""

import pickle
import re

import numpy as np
import pytest
import safetensors.torch
import timm
import torch
from PIL import Image
from torchvision import models

import vcm
from support import photo
from vcm.core.registry import make_network
from vcm.data.images import size_of
from vcm_tasks.framing import Framing
from vcm_tasks.zoo_weights import seeded

IMAGE = photo("chelsea.png", 150)


@pytest.mark.parametrize("image", [IMAGE, IMAGE[:, :61].copy()], ids=["wide", "tall"])
@pytest.mark.parametrize(("mode", "fraction"), [("center", 0.95), ("center", 1.15), ("squash", 0.9), ("border", 1.0)])
def test_timms_crop_modes(monkeypatch, image, mode, fraction):
    create, overlay = timm.create_model, {"crop_mode": mode, "crop_pct": fraction}
    monkeypatch.setattr(timm, "create_model", lambda name: create(name, pretrained_cfg_overlay=overlay))
    network = make_network("timm:test_resnet,weights=random")
    theirs = timm.data.create_transform(**timm.data.resolve_model_data_config(network.module))
    assert torch.allclose(network.preprocess(image)[0], theirs(Image.fromarray(image)), atol=1e-5)
    assert (network.seen_size(size_of(image)).width == network.seen_size(size_of(image)).height) == (mode == "squash")


def test_only_the_middle_of_a_thin_strip_is_scaled():
    strip = np.zeros((1, 200_000, 3), np.uint8)
    strip[:, 99_990:100_010] = 200
    assert (Framing(224, 256, Image.Resampling.BICUBIC).of(strip) == 200).all()


@pytest.mark.parametrize("trained_at", [96, 160])
def test_size_reaches_a_transformer(tmp_path, trained_at):
    model = timm.create_model("test_vit", img_size=trained_at).eval()
    torch.save(model.state_dict(), tmp_path / "own.pth")
    network = make_network(f"timm:test_vit,size=96,weights={tmp_path / 'own.pth'}")
    model.set_input_size(img_size=(96, 96))
    batch = network.preprocess(IMAGE)
    assert torch.allclose(network.tail(network.front(batch))["logits"], model(batch), atol=1e-4)


def test_sizes_and_tags_that_cannot_be_had_are_refused():
    with pytest.raises(vcm.UsageError, match="cannot take size=8"):
        make_network("torchvision:alexnet,weights=random,size=8")
    with pytest.raises(vcm.UsageError, match=r"did you mean 'resnet18\.a1_in1k'"):
        make_network("timm:resnet18.a1_in1kk")


def test_the_real_resnet_equals_timms_own_pipeline_however_it_is_cut(from_hub):
    from_hub("timm/resnet18.a1_in1k", "model.safetensors")
    model = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    score, index = model(transform(Image.fromarray(IMAGE))[None])[0].softmax(0).max(0)
    for keys, error in {"": 1e-4, ",split=layer1,distil_at=layer2": 1e-4, ",precision=bfloat16": 0.05}.items():
        best = make_network(f"timm:resnet18.a1_in1k{keys}").predict(IMAGE, size_of(IMAGE))[0]
        assert (best.category_id, best.score) == (index, pytest.approx(score.item(), abs=error))
        assert best.label in ("Egyptian cat", "tabby", "tiger cat")


def test_distilling_at_a_module_compares_its_outputs():
    network = make_network("timm:test_resnet,weights=random,split=layer1,distil_at=layer3")
    batch = network.preprocess(IMAGE)
    outputs = network.tail(network.front(batch))
    (own,) = network.module.forward_intermediates(batch, indices=[3], intermediates_only=True)
    assert torch.allclose(outputs["map"], own, atol=1e-5)
    assert network.distillation_loss({"map": own + 1}, outputs) > 1000 * network.distillation_loss(
        {"map": own}, outputs
    )
    with pytest.raises(vcm.UsageError, match="must come after the split"):
        make_network("timm:test_resnet,weights=random,split=layer3,distil_at=layer2")


def hub_state(name):
    """Random weights in the form of the hub's file, with variances small enough for an epsilon to matter."""
    options = {"googlenet": {"init_weights": False}, "retinanet_resnet50_fpn": {"weights_backbone": None}}
    with seeded():
        state = models.get_model(name, **options.get(name, {})).state_dict()
    for key, value in state.items():
        if key.endswith("running_var"):
            value.fill_(1e-4)
            state[key.replace("running_var", "weight")].fill_(1e-2)
    if name.startswith("densenet"):
        return {re.sub(r"(denselayer\d+\.(?:norm|conv))", r"\1.", k): v for k, v in state.items() if "batches" not in k}
    return state


@pytest.mark.parametrize("name", ["googlenet", "mnasnet0_5", "densenet121", "retinanet_resnet50_fpn"])
def test_a_file_gives_the_network_that_the_hub_would(tmp_path, monkeypatch, name):
    state, stock = hub_state(name), models.get_model_weights(name).DEFAULT
    safetensors.torch.save_file(state, tmp_path / "own.safetensors")
    monkeypatch.setattr(type(stock), "get_state_dict", lambda *_, **__: state)
    hubs = make_network(f"torchvision:{name},size=64")
    ours = make_network(f"torchvision:{name},size=64,weights={tmp_path / 'own.safetensors'}")
    expected, found = (network.front(network.preprocess(IMAGE)) for network in (hubs, ours))
    assert all(torch.equal(found[key], value) and value.std() > 0 for key, value in expected.items())
    assert ours.identity() == hubs.identity()


def test_a_hubs_file_of_the_older_layout_loads_where_torch_refuses_it(tmp_path, monkeypatch):
    state, stock = hub_state("mnasnet0_5"), models.get_model_weights("mnasnet0_5").DEFAULT
    fetched = tmp_path / "checkpoints" / stock.url.rpartition("/")[2]
    fetched.parent.mkdir()
    torch.save(state, fetched, _use_new_zipfile_serialization=False)
    monkeypatch.setattr(torch.hub, "get_dir", lambda: str(tmp_path))

    def refuse(*_, **__):
        raise pickle.UnpicklingError("not in the zipfile format")

    monkeypatch.setattr(type(stock), "get_state_dict", refuse)
    loaded = make_network("torchvision:mnasnet0_5,size=64").module.state_dict()
    assert all(torch.equal(loaded[key], value) for key, value in state.items())
