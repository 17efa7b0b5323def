"""The project's shape, and the examples in its documentation."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from functools import cache

import pytest

import vcm
from support import ROOT, synthetic
from tasks.onnx_graphs import ULTRALYTICS, constant, table
from vcm.core.registry import make_codec, make_network
from vcm.data.images import write_image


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


def test_the_published_reports_come_from_the_committed_weights(monkeypatch, from_hub):
    for name in ("timm/resnet50.a1_in1k", "facebook/dinov2-small"):
        from_hub(name, "model.safetensors")
    for name in ("facebook/detr-resnet-50", "google/vit-base-patch16-224"):
        from_hub(name, "config.json", "preprocessor_config.json", "model.safetensors")
    monkeypatch.chdir(ROOT)
    network_of, checked = cache(make_network), 0
    for path in ROOT.glob("reports/*/results.json"):
        # YOLOv8s is a file of the user's, and each report that it judges has another judge too.
        results = next(one for one in vcm.Results.load(path).by_network if "onnx:" not in str(one.network))
        for curve in (curve for curve in results.curves if curve.name == "vcm"):
            codec = make_codec(curve.spec)
            codec.prepare(results.task, results.network and network_of(results.network.spec))
            identity = codec.clip_identity() if results.dataset.frames else codec.identity()
            for now, stored in ((identity, curve.identity), (codec.decoder_identity(), curve.identity.get("decoding"))):
                for name in (name for name, value in now.items() if isinstance(value, dict) and "decoder_id" in value):
                    assert now[name] == stored[name], (path, curve.spec, name)
                    checked += 1
    assert checked


@pytest.mark.parametrize("name, part", [("picture", "post-filter"), ("any-detector", "machine-filter")])
def test_the_filtered_anchors_come_from_the_shipped_filters(name, part):
    curves = vcm.Results.load(ROOT / "anchors" / "results" / f"{name}-filtered").curves
    assert curves and all(vcm.Model().current(part).decoder_id.hex() in str(curve.identity) for curve in curves)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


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
