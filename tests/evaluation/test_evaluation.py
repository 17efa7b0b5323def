import csv
import json
import shutil

import pytest

import vcm
from support import QUICK_VVC, ROOT, SHARED, needs_shared, synthetic
from vcm.core.options import parse_spec
from vcm.core.registry import lookup, make_codec
from vcm.data.configs import load_settings
from vcm.data.images import list_images, read_image, write_image
from vcm.data.text import read_yaml
from vcm.evaluation.cache import Cache, Maker
from vcm.evaluation.config import EvalConfig
from vcm_anchors.pillow_codecs import Jpeg

JPEG = "jpeg:quality=10+80,scale=100"


def evaluate(output, **settings):
    return vcm.evaluate(
        **{"output": output, "progress": False, "workers": 1, "examples": 0, "resamples": 0, **settings}
    )


def figures(results):
    return [(point.bpp, point.metrics) for curve in results.curves for point in curve.points]


@pytest.mark.parametrize(
    ("task", "metrics"),
    [
        ("detection", "map map50"),
        ("segmentation", "map map50"),
        ("classification", "top1 top5"),
        ("picture", "psnr ms_ssim ssim psnr_b"),
    ],
)
def test_every_task_from_the_command_line(cli, labelled, tmp_path, task, metrics):
    run = cli(
        "eval",
        "--task",
        task,
        "--data",
        labelled,
        "--codec",
        "vcm:quality=1+6",
        "--codec",
        QUICK_VVC,
        "--limit",
        2,
        "--workers",
        1,
        "-o",
        tmp_path,
    )
    assert run.status == 0, run.err
    assert "Small sample: 2 images" in run.out
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert list(rows[0])[:5] == ["codec", "point", "bpp", "metric", "value"]
    assert {row["metric"] for row in rows} == set(metrics.split())
    assert sum(row["codec"] == "vvc" for row in rows) == 4 * len(metrics.split())
    streams = [vcm.encode(path, task, quality=6) for path in list_images(labelled / "images")[:2]]
    ours = next(row for row in rows if row["point"] == "quality=6")
    assert float(ours["bpp"]) == 8 * sum(map(len, streams)) / (2 * 256**2)
    assert (tmp_path / "figures" / f"{task}-{metrics.split()[0]}.pdf").read_bytes().startswith(b"%PDF")


def test_without_labels_the_result_is_model_labelled(photos, tmp_path):
    results = evaluate(tmp_path, task="detection", data=photos, codecs="jpeg:quality=1,scale=25")
    assert results.dataset.model_labelled
    assert results.uncompressed.metrics == pytest.approx({"agreement": 100, "agreement50": 100})
    assert results.curves[0].points[0].metrics["agreement"] < 50
    assert "Model-labelled" in (tmp_path / "report.html").read_text()


def test_the_cache_serves_a_second_run_and_nothing_stale(photos, tmp_path, monkeypatch):
    data, calls, encode = shutil.copytree(photos, tmp_path / "data"), [], Jpeg.encode
    monkeypatch.setattr(Jpeg, "encode", lambda *arguments: calls.append(1) or encode(*arguments))

    def run():
        calls.clear()
        return figures(evaluate(tmp_path / "out", task="picture", data=data, codecs=JPEG, cache=tmp_path / "cache"))

    first = run()
    assert len(calls) == 10
    assert (run(), len(calls)) == (first, 0)
    for path in (tmp_path / "cache").glob("*/*"):
        path.write_bytes(path.read_bytes()[:-1])
    assert (run(), len(calls)) == (first, 10)
    write_image(data / "coffee.png", read_image(data / "coffee.png")[::-1])
    assert run() != first and len(calls) == 2
    monkeypatch.setattr(Jpeg, "identity", lambda _: {"library": "newer"})
    run()
    assert len(calls) == 10


def test_changed_weights_are_not_served_stale(photos, tmp_path):
    layer, path = vcm.Model().current("objects").module, tmp_path / "objects.safetensors"
    rates = []
    for _ in range(2):
        layer.encoder.log_gains -= 0.3
        layer.save(path)
        rates.append(
            figures(evaluate(tmp_path, task="detection", data=photos, codecs=f"vcm:quality=3,model={path}", limit=1))[
                0
            ][0]
        )
    assert rates[1] < rates[0]


def test_a_failure_leaves_no_cache_entry(tmp_path):
    cache, maker = Cache(tmp_path), Maker("codec", "stamp")
    with pytest.raises(ZeroDivisionError):
        cache.get_or_make("abcd", maker, lambda: 1 / 0)
    assert cache.get_or_make("abcd", maker, lambda: b"made").data == b"made"


def test_an_unreadable_image_is_named_and_left_out_for_all(cli, photos, tmp_path):
    data = shutil.copytree(photos, tmp_path / "data")
    (data / "broken.jpg").write_bytes(b"\xff\xd8\xff")
    cli("eval", "--task", "picture", "--data", data, "--codec", JPEG, "--workers", 1, "-o", tmp_path / "out").refused(
        1, "broken.jpg"
    )
    assert vcm.Results.load(tmp_path / "out").dataset.images == 5
    assert "broken.jpg" in (tmp_path / "out" / "report.html").read_text()


def test_unmatched_classes_are_listed_and_not_scored_as_zero(labelled, tmp_path):
    content = json.loads((labelled / "instances.json").read_text())
    content["categories"][0]["name"] = "astronaut"
    (tmp_path / "renamed.json").write_text(json.dumps(content))
    settings = {"task": "detection", "data": tmp_path / "renamed.json", "images": labelled, "codecs": JPEG}
    results = evaluate(tmp_path / "out", **settings)
    assert results.dataset.unmatched_classes == ["astronaut"]
    assert results.uncompressed.metrics["map"] > 90
    assert evaluate(tmp_path / "out", class_map={"astronaut": "person"}, **settings).dataset.unmatched_classes == []


def test_a_mistyped_config_key_gets_the_nearest(cli, tmp_path):
    (tmp_path / "run.yaml").write_text("Task: picture\ndata: x\ncodec: [jpeg]\noutput: y\n", "utf-16")
    cli("eval", tmp_path / "run.yaml").refused(1, "run.yaml", "did you mean 'codecs'")


def spec_of(name, options):
    return f"{name}:{','.join(f'{key}={value}' for key, value in options.items())}"


@pytest.mark.parametrize(
    "path",
    sorted([*ROOT.glob("configs/experiments/*.yaml"), *ROOT.glob("anchors/results/*/recipe.yaml")]),
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_experiment_configs_at_toy_size(path, tmp_path, from_hub):
    config = load_settings(EvalConfig, path, {})
    if config.perceptual:
        from_hub("timm/vgg16.tv_in1k", "model.safetensors")
    if config.task == "retrieval":
        from_hub("facebook/dinov2-small", "model.safetensors")
    # A search needs a class with two images.
    for name in ("a/1", "a/2", "b/3") if config.task == "retrieval" else ("a",):
        write_image(tmp_path / "data" / f"{name}.png", synthetic(64, 32))
    runnable = []
    for spec in config.codecs:
        name, options = parse_spec(spec)
        lookup("codec", name)
        if name != "vtm":
            options = {key: value for key, value in options.items() if key not in ("model", "encoder")}
            options |= make_codec(name if name == "vcm" else spec_of(name, options)).points()[-1]
            runnable.append(spec_of(name, options))
    toy = {
        "data": tmp_path / "data",
        "images": None,
        "split": None,
        "network": None,
        "include": [],
        "anchor": None,
        "codecs": runnable,
    }
    results = evaluate(tmp_path / "out", config=path, **toy)
    assert results.task == read_yaml(path)["task"]
    assert not results.failures and all(curve.points[0].bpp > 0 for curve in results.curves)


def test_several_workers_give_the_results_of_one(labelled, tmp_path):
    settings = {"task": "detection", "data": labelled, "codecs": ["vcm:quality=2", JPEG]}
    alone, together = (evaluate(tmp_path, workers=count, cache=tmp_path / str(count), **settings) for count in (1, 2))
    assert figures(alone) == figures(together)


@needs_shared
@pytest.mark.parametrize(
    ("task", "name", "point", "uncompressed", "bpp"),
    [
        ("detection", "coco-val", "scale=50,qp=42", 28.5, 0.043),
        ("classification", "imagenet-val", "scale=100,qp=47", 81.4, 0.097),
    ],
)
def test_reference_figures(tmp_path, task, name, point, uncompressed, bpp):
    results = evaluate(tmp_path, task=task, data=SHARED / name, codecs=f"vvc:preset=faster,{point}", workers=2)
    assert results.uncompressed.metrics[results.metrics[0]] == pytest.approx(uncompressed, abs=0.5)
    assert results.curves[0].points[0].bpp == pytest.approx(bpp, rel=0.04)
