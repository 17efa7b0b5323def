"""CompressAI's own models."""

import shlex
import shutil

import numpy as np
import pytest
import torch

import vcm
from support import QUICK_VVC, blocks, synthetic
from vcm.core.registry import make_codec
from vcm.core.tensors import to_batch

zoo = pytest.importorskip("compressai.zoo.image")


def test_compressai_decodes_what_its_model_computes(tmp_path):
    model, image = zoo.bmshj2018_hyperprior(1).eval(), synthetic(64, 64)
    model.g_a[-1].weight.data *= 50
    torch.save(model.state_dict(), tmp_path / zoo.model_urls["bmshj2018-hyperprior"]["mse"][1].rpartition("/")[2])
    codec = make_codec(f"compressai:bmshj2018-hyperprior,quality=1,weights={tmp_path}")
    expected = (
        model(torch.from_numpy(image).permute(2, 0, 1)[None] / 255)["x_hat"].detach().clamp(0, 1)[0].permute(1, 2, 0)
    )
    assert np.abs(codec.decode(codec.encode(image, {"quality": 1})) - 255 * expected.numpy()).max() < 1


@pytest.mark.parametrize("name", ["Cheng2020Anchor", "Elic2022Chandelier"])
def test_a_stream_decodes_in_a_fresh_copy_of_the_model(name):
    from compressai import models

    sizes = {"N": 8} if name == "Cheng2020Anchor" else {"N": 8, "M": 16, "groups": [4, 12]}
    model, fresh, image = getattr(models, name)(**sizes), getattr(models, name)(**sizes), synthetic(64, 64)
    data = vcm.nn.ModuleCodec(model).encode(image, {"quality": 1})
    fresh.load_state_dict(model.state_dict())
    with torch.no_grad():
        coded = model.eval().compress(to_batch(image).contiguous() / 255)
        expected = model.decompress(coded["strings"], coded["shape"])["x_hat"][0].clamp(0, 1).permute(1, 2, 0)
    assert np.abs(vcm.nn.ModuleCodec(fresh).decode(data) - 255 * expected.numpy()).max() < 1


def train(path, weight, image):
    """Saves what CompressAI's training script does, from a parallel model whose tables were never updated."""
    torch.manual_seed(0)
    model, batch = zoo.model_architectures["bmshj2018-factorized"](8, 8), to_batch(image).contiguous() / 255
    optimiser = torch.optim.Adam(model.parameters(), 1e-2)
    for _ in range(10):
        out = model(batch)
        loss = weight * (out["x_hat"] - batch).square().mean() - out["likelihoods"]["y"].log2().sum() / image.size
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    state = {f"module.{name}": value for name, value in model.state_dict().items()}
    schedule = torch.optim.lr_scheduler.ReduceLROnPlateau(optimiser).state_dict()
    facts = {"epoch": 0, "loss": loss.detach(), "optimizer": optimiser.state_dict(), "lr_scheduler": schedule}
    torch.save({"state_dict": state, **facts}, path)
    return model


def test_from_checkpoints_to_a_report_beside_vvc(photos, astronaut, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(photos, "photos")
    models = [train(f"{name}.pth.tar", weight, astronaut[:64, :64]) for name, weight in (("low", 1), ("high", 1000))]
    (command,) = [block for block in blocks("docs/plugins.md", "sh") if "compressai:" in block]
    arguments = [QUICK_VVC if word == "vvc" else word for word in shlex.split(command)[1:]]
    assert (run := cli(*arguments, "--limit", 1, "--workers", 1)).status == 0, run.err
    ours, anchor = vcm.Results.load("results").curves
    assert [one.point for one in ours.points] == [{"checkpoint": "low.pth.tar"}, {"checkpoint": "high.pth.tar"}]
    assert anchor.name == "vvc" and "compressai bmshj2018-factorized" in (tmp_path / "results/report.html").read_text()
    again = vcm.evaluate(task="detection", data="photos", codecs=[models], limit=1, output="again", progress=False)
    assert again.curves[0].rate_points("agreement") == ours.rate_points("agreement")
    with pytest.raises(vcm.VcmError, match=r"low.pth.tar: not a checkpoint of CompressAI's mbt2018"):
        make_codec("compressai:mbt2018,weights=low.pth.tar")
