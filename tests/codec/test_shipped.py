"""The table of shipped weights, and how a model finds its parts in it."""

import pytest
import torch

import vcm
from support import GOLDEN, synthetic
from vcm.codec import model as model_module
from vcm.weights import FOLDER, SHIPPED, Row


@pytest.fixture
def loaded(monkeypatch):
    names, load = [], model_module.load_arrays
    monkeypatch.setattr(model_module, "load_arrays", lambda path: names.append(path.stem) or load(path))
    return names


@pytest.mark.parametrize("row", SHIPPED, ids=lambda row: row.file)
def test_a_row_describes_its_file(row):
    module = model_module.Weights(row, "cpu").module
    assert (module.decoder_id.hex(), module.role, module.depends_on) == (row.decoder_id, row.role, row.depends_on)
    coder = vcm.Model().current("base").module.coder_id
    assert row.depends_on in (None, coder, *(other.decoder_id for other in SHIPPED))


def test_every_file_has_one_row():
    files = [file for row in SHIPPED for file in (row.file, row.objects) if file]
    assert sorted(files) == sorted(path.name for path in FOLDER.glob("*.safetensors"))
    assert len({row.decoder_id for row in SHIPPED}) == len(SHIPPED)


def test_only_what_is_needed_is_loaded(loaded):
    model = vcm.Model(encoder=GOLDEN / "encoder.safetensors")
    vcm.infer(GOLDEN / "image-all.vcm", "detection", model=model)
    assert loaded == ["encoder", "objects"]
    vcm.decode(GOLDEN / "image-all.vcm", model=model)
    assert sorted(loaded) == ["encoder", "objects", "picture", "preview"]


def test_a_base_loads_only_the_head_for_its_task(loaded):
    stream = vcm.encode(synthetic(64, 48), quality=3)
    loaded.clear()
    vcm.infer(stream, "classification", model=vcm.Model())
    assert sorted(loaded) == ["base", "base-scene-head"]


@pytest.fixture
def second_generation(monkeypatch, tmp_path):
    """The id of a newer objects layer, which is one more file and one more row."""
    newer = vcm.Model().current("objects").module.as_stored()
    with torch.no_grad():
        newer.adapter.log_gains += 0.01
    newer.save(tmp_path / "objects-2.safetensors")
    rows = [row._replace(current=row.role == "scene") for row in SHIPPED]
    rows.append(Row(newer.decoder_id.hex(), "objects", str(tmp_path / "objects-2.safetensors")))
    monkeypatch.setattr(model_module, "SHIPPED", rows)
    return newer.decoder_id.hex()


def test_a_new_generation_encodes_and_the_old_one_still_decodes(second_generation, loaded):
    model, image = vcm.Model(), synthetic(96, 64)
    assert vcm.info(vcm.encode(image, "detection", model=model))["layers"][0]["decoder_id"] == second_generation
    assert loaded == ["objects-2"]
    assert not vcm.decode(GOLDEN / "image-all.vcm", model=model).is_preview
    assert len(list(vcm.infer_clip(GOLDEN / "clip.vcm", "detection", model=model))) == 10


def test_an_encoder_tuned_for_an_old_generation_still_encodes(second_generation):
    stream = vcm.encode(synthetic(96, 64), "detection", model=vcm.Model(encoder=GOLDEN / "encoder.safetensors"))
    assert vcm.info(stream)["layers"][0]["decoder_id"] == "8f6dd0"
    assert vcm.decode(stream, model=vcm.Model()).is_preview
