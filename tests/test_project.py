"""The project's shape, and the examples in its documentation."""

import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest

import vcm
from support import ROOT, blocks, synthetic
from tasks.onnx_graphs import ULTRALYTICS, constant, small_yolo, table
from vcm.core.registry import make_codec, make_network
from vcm.data.images import write_image
from vcm.data.text import read_yaml

TRANSFORMERS_FILES = ("config.json", "preprocessor_config.json", "model.safetensors")
HUB_MODELS = {
    "any-classifier": ("google/vit-base-patch16-224", *TRANSFORMERS_FILES),
    "any-detector": ("facebook/detr-resnet-50", *TRANSFORMERS_FILES),
    "resnet50-layer2": ("timm/resnet50.a1_in1k", "model.safetensors"),
    "search": ("facebook/dinov2-small", "model.safetensors"),
}


def test_the_public_api_is_importable_and_listed():
    manual = (ROOT / "docs" / "python.md").read_text()
    for name in vcm.__all__:
        assert getattr(vcm, name).__name__ == {"Pixels": "ndarray"}.get(name, name)  # An alias has no name of its own.
        assert re.search(rf"`{name}\b", manual), name


def headings(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_links_between_pages_resolve():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("anchors/results/*.md")]:
        for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), (page, target)
            assert not heading or heading in headings(linked), (page, target, heading)


def weights_in(identity, place=""):
    """The weights that an identity names at any depth, by their place in it."""
    if "decoder_id" in identity:
        return {place: identity}
    inner = (weights_in(value, f"{place}/{key}") for key, value in identity.items() if isinstance(value, dict))
    return {name: weights for found in inner for name, weights in found.items()}


def weights_used(spec, task, network, of_clips):
    codec = make_codec(spec)
    codec.prepare(task, network)
    return weights_in(
        {**(codec.clip_identity() if of_clips else codec.identity()), "decoding": codec.decoder_identity()}
    )


@pytest.mark.parametrize("name", sorted(path.parent.name for path in ROOT.glob("reports/*/results.json")))
def test_a_published_report_comes_from_its_config_and_the_committed_weights(name, monkeypatch, from_hub):
    monkeypatch.chdir(ROOT)
    # YOLOv8s is a file of the user's, and each report that uses it has another network too.
    results = next(one for one in vcm.Results.load(f"reports/{name}").by_network if "onnx:" not in str(one.network))
    codecs = read_yaml(f"configs/experiments/{name}.yaml")["codecs"]
    assert [curve.spec for curve in results.curves] == ([codecs] if isinstance(codecs, str) else codecs)
    if name in HUB_MODELS:
        from_hub(*HUB_MODELS[name])
    network = results.network and make_network(results.network.spec)
    for curve in (curve for curve in results.curves if curve.name == "vcm"):
        used, stored = (
            weights_used(curve.spec, results.task, network, results.dataset.frames),
            weights_in(curve.identity),
        )
        assert used and used == {place: stored.get(place) for place in used}, curve.spec


def test_that_check_sees_inter_coding_and_heads():
    assert {"/base_conditional", "/picture_inter"} <= weights_used("vcm", "picture", None, of_clips=True).keys()
    assert "/decoding/head" in weights_used("vcm:layer=head", "detection", make_network("yolox-nano"), of_clips=False)


@pytest.mark.parametrize("name", ["picture-filtered", "any-detector-filtered", "clips-5fps"])
def test_the_filtered_anchors_come_from_the_shipped_filters(name):
    curves = [one for one in vcm.Results.load(ROOT / "anchors" / "results" / name).curves if "filter=" in one.spec]
    assert curves and all(curve.identity["decoding"] == make_codec(curve.spec).decoder_identity() for curve in curves)


@pytest.fixture
def workspace(tmp_path, monkeypatch, photos):
    shutil.copytree(photos, tmp_path / "photos")
    shutil.copy(photos / "astronaut.png", tmp_path / "photo.png")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_python_examples_run(workspace, capsys):
    names = {}
    for block in blocks("docs/python.md", "python"):
        exec(block, names)
    assert "person" in capsys.readouterr().out
    assert (workspace / "results" / "report.html").exists()


def run_commands(cli, block, extra):
    for line in block.replace("\\\n", "").splitlines():
        _, command, *arguments = shlex.split(line, comments=True)
        run = cli(command, *arguments, *extra.get(command, []))
        assert run.status == 0, (line, run.err)


def test_the_readme_commands_run(workspace, cli):
    (block,) = [block for block in blocks("README.md", "sh") if block.startswith("vcm encode")]
    run_commands(cli, block, {})
    assert (workspace / "boxes.json").exists()


def test_the_readme_goes_from_an_onnx_file_and_a_folder_to_a_report(workspace, cli):
    (block,) = [block for block in blocks("README.md", "sh") if "onnx:" in block]
    _, evaluate, show = block.splitlines()
    constant(workspace / "best.onnx", table(84, [32, 32, 20, 10, 0, 0.9]).T, metadata=ULTRALYTICS)
    write_image(workspace / "my-folder" / "a.png", synthetic(64, 48))
    run_commands(cli, evaluate, {})
    assert "Within 5 points" in (workspace / show.split()[-1]).read_text()
    results = vcm.Results.load("results")
    assert [len(curve.points) for curve in results.curves] == [24, 24, 6]
    assert results.examples[0].panels[0].boxes[0][0] == "dog 0.90"


def test_the_finetuning_guide_at_toy_size(workspace, cli):
    for block in blocks("docs/finetuning.md", "sh"):
        run_commands(cli, block, {"finetune": ["--steps", 2], "eval": ["--limit", 1]})
    assert [curve.spec for curve in vcm.Results.load("people-report").curves] == [
        "vcm",
        "vcm:encoder=people.safetensors",
    ]
    assert vcm.Results.load("people-report").dataset.images == 1


def test_the_finetuning_tutorial_at_toy_size(workspace, cli):
    shutil.copytree("photos", "test-photos")
    small_yolo(workspace / "best.onnx")
    for block in blocks("docs/tutorial-finetune.md", "sh"):
        run_commands(cli, block, {"finetune": ["--steps", 2], "eval": ["--limit", 1]})
    specs = ["vcm:layer=base", "vcm:layer=base,model=mine.safetensors"]
    for report in ("mine-report", "results"):
        assert [curve.spec for curve in vcm.Results.load(report).curves] == specs
    assert "dog" in (workspace / "boxes.json").read_text() and (workspace / "vcm-camera" / "pyproject.toml").exists()


def test_the_example_plugin_installs_and_evaluates(workspace):
    source = shutil.copytree(ROOT / "examples" / "plugin", workspace / "plugin")
    code = (source / "vcm_example.py").read_text()
    assert code in blocks("docs/plugins.md", "python")
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation", "--target", "site", source],
        check=True,
    )
    command = (
        "-m vcm eval -q --task classification --data photos --limit 1 --codec posterise:bits=1+4 --network tiny -o out"
    )
    subprocess.run([sys.executable, *command.split()], env=os.environ | {"PYTHONPATH": "site"}, check=True)
    results = vcm.Results.load("out")
    assert [point.point for point in results.curves[0].points] == [{"bits": 1}, {"bits": 4}]
    assert results.network.spec == "tiny"
