"""Streams as tensors, tensors as images, and modules as networks."""

import shutil

import numpy as np
import pytest
import timm
import torch
from PIL import Image
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader
from torchvision import transforms

import vcm
from support import ROOT, blocks, photo
from vcm.codec.wavelet.transform import GREY, Pyramid, to_opponent_colours
from vcm.core.tensors import to_batch
from vcm.nn import Classifier, StreamDataset, read_latent
from vcm.system.files import write_atomically


@pytest.fixture(scope="module")
def streams(tmp_path_factory):
    folder = tmp_path_factory.mktemp("streams")
    for name in ("chelsea", "coffee"):
        for number, side in enumerate((160, 180, 200)):
            stream = vcm.encode(photo(f"{name}.png", side), "machines", quality=3 + number)
            write_atomically(folder / name / f"{number}.vcm", stream)
    return folder


def test_the_manual_runs_and_its_head_learns(streams, photos, tmp_path, monkeypatch, capsys):
    shutil.copytree(streams, tmp_path / "streams")
    shutil.copy(photos / "astronaut.png", tmp_path / "photo.png")
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    names, manual = {}, (ROOT / "docs/pytorch.md").read_text()
    for block in blocks("docs/pytorch.md", "python"):
        exec(block, names)
    unseen = [vcm.encode(photo(name, 170)[:, ::-1], "machines", quality=2) for name in ("chelsea.png", "coffee.png")]
    assert [names["head"](read_latent(one)[None]).argmax() for one in unseen] == [0, 1]
    assert "chelsea" in capsys.readouterr().out and all(f"`{name}" in manual for name in vcm.nn.__all__)


def test_the_latent_holds_the_coefficients_that_the_manual_says(astronaut):
    latent = read_latent(vcm.encode(astronaut, "machines", quality=6))
    source = Pyramid.of(to_opponent_colours(to_batch(astronaut) - GREY) / 255, finest_colours=1)
    wanted = source.lows[2], source.details[2], *(F.pixel_unshuffle(source.details[n], 4 >> n) for n in (1, 0))
    for ours, (theirs,) in zip(latent.split([3, 9, 36, 48]), wanted, strict=True):
        coded = ours != 0  # Most of the finest details are quantised to zero.
        assert coded.sum() > 100 and (ours - theirs)[coded].norm() < 0.5 * theirs[coded].norm()


def test_a_dataset_in_worker_processes(streams):
    data = StreamDataset(streams, transform=transforms.CenterCrop(8))
    ((latents, classes),) = DataLoader(data, batch_size=6, num_workers=1)
    assert data.classes == ["chelsea", "coffee"] and classes.tolist() == [0, 0, 0, 1, 1, 1]
    assert latents[5].equal(transforms.CenterCrop(8)(read_latent(streams / "coffee/2.vcm")))
    assert StreamDataset(streams / "coffee")[0].shape[0] == 96
    assert StreamDataset([(streams / "coffee/0.vcm").read_bytes()], ["cup"])[0][1] == "cup"


def test_what_a_dataset_refuses(streams, astronaut, tmp_path):
    with pytest.raises(vcm.VcmError, match="not a folder with"):
        StreamDataset(tmp_path / "absent")
    with pytest.raises(vcm.UsageError, match="6 streams, but 1 targets"):
        StreamDataset(streams, [0])
    write_atomically(tmp_path / "a" / "alone.vcm", vcm.encode(astronaut[:32, :32], "picture", picture_codec="alone"))
    with pytest.raises(vcm.StreamError, match=r"alone\.vcm: the stream has no base"):
        StreamDataset(tmp_path)[0]
    write_atomically(tmp_path / "loose.vcm", b"")
    with pytest.raises(vcm.VcmError, match=r"loose\.vcm lies outside"):
        StreamDataset(tmp_path)


@pytest.mark.filterwarnings("error")
def test_every_form_of_an_image_gives_one_stream(astronaut):
    image = astronaut[:40, :56]
    last, wanted = torch.tensor(image), vcm.encode(image, "machines")
    first = last.permute(2, 0, 1)
    forms = [last, first, first.numpy(), last / 255, (first / 255).half(), (first / 255).requires_grad_()]
    assert [vcm.encode(one, "machines") for one in forms] == [wanted] * len(forms)
    assert vcm.encode([*forms, Image.fromarray(image)], uses="machines") == [wanted] * (len(forms) + 1)
    assert vcm.encode(first[None] / 255, "machines") == vcm.encode(image[None], "machines") == [wanted]
    assert vcm.encode(first.float(), "machines", sample_range=(0, 255)) == wanted
    assert vcm.encode(first[:1], "machines") == vcm.encode(image[..., 0], "machines")


def test_a_bad_image_of_a_list_is_named(astronaut):
    with pytest.raises(vcm.UsageError, match=r"^image 1: .*\(5, 8, 8\)"):
        vcm.encode([astronaut[:8, :8], torch.zeros(5, 8, 8)], "machines")
    with pytest.warns(vcm.VcmWarning):
        vcm.encode(torch.linspace(-2, 2, 192).view(3, 8, 8), "machines")


def test_a_timm_module_gives_what_its_spec_does_and_stays_as_it_was(whole_stream):
    base, spec = vcm.extract(whole_stream, "machines"), "timm:test_resnet,weights=random"
    module = timm.create_model("test_resnet")
    module.load_state_dict(vcm.Model().network(spec).module.state_dict())
    ours, theirs = (vcm.infer(base, "classification", network=one) for one in (module, spec))
    assert [one.label for one in ours] == [one.label for one in theirs] and module.training
    assert [one.score for one in ours] == pytest.approx([one.score for one in theirs], abs=1e-6)


def test_any_other_module_gets_imagenets_preprocessing(whole_stream):
    base = vcm.extract(whole_stream, "machines")
    module = nn.Sequential(nn.Flatten(), nn.Linear(3 * 224**2, 3))
    usual = [transforms.Resize(256), transforms.CenterCrop(224), transforms.ToTensor()]
    usual = transforms.Compose([*usual, transforms.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))])
    scores = module(usual(Image.fromarray(vcm.decode(base).pixels))[None])[0].softmax(0)
    found = vcm.infer(base, "classification", network=module)
    assert [one.score for one in found] == pytest.approx(sorted(scores.tolist(), reverse=True), abs=1e-5)
    assert Classifier(module, "abc").predict_pixels(vcm.decode(base).pixels)[0].label == "abc"[scores.argmax()]


@pytest.mark.parametrize(
    ("network", "task", "cause"),
    [
        (nn.Conv2d(3, 4, 1), "classification", r"Conv2d gives a tensor of \(1, 4, 224, 224\)"),
        (nn.Linear(5, 2), "classification", "Linear cannot take a batch"),
        (nn.Flatten(), "detection", "can only classify"),
        (np.argmax, "classification", "not argmax"),
    ],
)
def test_what_infer_cannot_use(whole_stream, network, task, cause):
    with pytest.raises(vcm.UsageError, match=cause):
        vcm.infer(whole_stream, task, network=network)
