"""Checkpoints as training scripts save them."""

import argparse
import collections
import functools
import pathlib

import numpy as np
import pytest
import safetensors.torch
import timm
import torch
import torchvision

import vcm
from vcm.core.registry import make_network
from vcm.core.tensors import tensor_digest

STATE, OTHER = (timm.create_model("test_resnet").state_dict() for _ in range(2))
CALLS = []


class AttributeDict(dict):
    """As Lightning keeps its hyperparameters."""


class Settings:
    def __reduce__(self):
        return record, ("ran",), {"size": 3}


def record(word):
    CALLS.append(word)


def under(prefix, state=STATE):
    return {prefix + name: value for name, value in state.items()}


CHECKPOINTS = {
    "timm": {"args": argparse.Namespace(lr=0.1, out=pathlib.Path("a")), "state_dict": STATE, "metric": np.float64(7)},
    "timm with a moving average": {"state_dict": OTHER, "state_dict_ema": under("module.")},
    "no moving average after all": {"model": STATE, "model_ema": None, "history": np.ones(3)},
    "compiled": under("_orig_mod."),
    "compiled and parallel": {"model": under("_orig_mod.module.")},
    "compiled in parts": {name.replace("layer1.", "layer1._orig_mod."): value for name, value in STATE.items()},
    "lightning": {
        "state_dict": under("net._orig_mod.") | {"loss.weight": torch.ones(3)},
        "hyper_parameters": AttributeDict(optimizer=functools.partial(torch.optim.SGD, lr=1), loss=torch.nn.L1Loss()),
        "callbacks": collections.defaultdict(list, best=[torch.ones(())]),
    },
    "the tutorial's": {"epoch": 3, "model_state_dict": STATE, "optimizer_state_dict": {"state": {0: torch.ones(1)}}},
    "keys and classes of its own": {"best": {"net": STATE}, "settings": Settings()},
}


def weights_of(name, path):
    return tensor_digest(make_network(f"{name},size=64,weights={path}").module.state_dict())


@pytest.mark.parametrize(("kind", "as_zip"), [*((kind, True) for kind in CHECKPOINTS), ("timm", False)])
def test_each_gives_the_bare_weights(tmp_path, kind, as_zip):
    torch.save(CHECKPOINTS[kind], tmp_path / "a.ckpt", _use_new_zipfile_serialization=as_zip)
    assert weights_of("timm:test_resnet", tmp_path / "a.ckpt") == tensor_digest(STATE)
    assert not CALLS


def test_wrapped_safetensors_for_torchvision(tmp_path):
    state = torchvision.models.mnasnet0_5().state_dict()
    safetensors.torch.save_file(under("module.model.", state), tmp_path / "a.safetensors")
    assert weights_of("torchvision:mnasnet0_5", tmp_path / "a.safetensors") == tensor_digest(state)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (under("student.") | under("teacher.", OTHER), "more than once, as student. and teacher."),
        ({"model": torch.nn.Linear(1, 1)}, r"save the model's state_dict\(\)"),
        (dict(list(under("net.").items())[:-1]), "lacks 1 of the network's tensors, such as fc.bias"),
        ({"state_dict": STATE, "hook": eval}, "refers to builtins.eval"),
    ],
)
def test_refusals(tmp_path, content, words):
    torch.save(content, tmp_path / "a.pt")
    with pytest.raises(vcm.VcmError, match=f"a.pt: .*{words}"):
        weights_of("timm:test_resnet", tmp_path / "a.pt")
