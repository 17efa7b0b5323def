"""Several networks, shared streams, the further scale and failed points, with networks that cost next to nothing."""

import csv
import hashlib
import json
import zlib

import numpy as np
import pytest

import vcm
from evaluation.spots import JPEG, scores, write_spots
from vcm.data.images import pixel_digest, read_image, write_image
from vcm.evaluation.job import Job, NetworkSetup
from vcm.evaluation.runners import dispatch
from vcm.evaluation.runners.cluster import _portable
from vcm.system.files import write_atomically
from vcm_anchors.pillow_codecs import Jpeg

NETWORKS = ["spot", "spot:level=20", "spot:level=220"]


def test_three_networks_cost_one_encoding_and_a_second_run_none(evaluate, calls, tmp_path):
    results = evaluate(network=NETWORKS)
    assert (len(calls.encode), len(calls.decode)) == (6, 6)
    assert [one.network.spec for one in results.by_network] == NETWORKS
    stored = vcm.Results.load(tmp_path / "out").by_network
    assert [scores(one) for one in stored] == [scores(one) for one in evaluate(network=NETWORKS).by_network]
    assert (len(calls.encode), len(calls.decode)) == (6, 6 + 2)  # A plug-in network is checked on one image.
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert [section["network_label"] for section in summary] == ["spot", "spot level=20", "spot level=220"]
    assert (tmp_path / "out" / "figures" / "detection-spot-level-20-agreement.svg").exists()

    evaluate(network="spot:level=60")
    assert (len(calls.encode), len(calls.decode)) == (6, 14)
    alone = evaluate(network=NETWORKS[1], cache=tmp_path / "fresh")
    assert scores(alone) == scores(stored[1]) != scores(stored[0])
    matched = (one.curves[0].points[0].samples["found.matched"].tolist() for one in (alone, stored[1]))
    assert next(matched) == next(matched)


def test_networks_share_a_clips_streams(evaluate, calls):
    results = evaluate(network=NETWORKS[:2], fps=10, codecs=[JPEG, "answers:precision=6"])
    assert len(calls.encode) == 6
    for one in results.by_network:
        assert one.dataset.frames == 3 and one.curves[1].points[0].metrics["agreement"] == pytest.approx(100)


def test_included_curves_go_to_their_own_network(evaluate, tmp_path):
    evaluate(network=NETWORKS[1:], codecs="webp:quality=50,scale=100", output=tmp_path / "earlier")
    joined = evaluate(network=NETWORKS[:2], include=tmp_path / "earlier", anchor="webp")
    assert [[curve.name for curve in one.curves] for one in joined.by_network] == [["jpeg"], ["jpeg", "webp"]]


def test_a_curve_measured_in_parts_joins_into_the_whole(evaluate, cli, tmp_path):
    def points(folder):
        with open(folder / "results.csv") as file:
            rows = [row for row in csv.DictReader(file) if row["codec"] == "jpeg"]
        return {row.pop("spec") for row in rows}, sorted(tuple(row.values()) for row in rows)

    specs = {"whole": "jpeg:quality=5+80,scale=100+50", "first": JPEG, "second": "jpeg:quality=80+5,scale=50+100"}
    for name, spec in specs.items():
        evaluate(codecs=[spec, f"filtered:dim={name == 'first'}"], output=tmp_path / name)
    for flags, output in (([], "apart"), (["--join"], "joined")):
        assert cli("report", tmp_path / "first", tmp_path / "second", *flags, "-o", tmp_path / output).status == 0
    assert points(tmp_path / "apart")[0] == {specs["first"], specs["second"]}
    assert points(tmp_path / "joined") == ({"jpeg"}, points(tmp_path / "whole")[1])
    (summary,) = json.loads((tmp_path / "joined" / "summary.json").read_text())
    assert list(summary["labels"]) == ["jpeg", "filtered:dim=True", "filtered:dim=False"]


def test_a_codec_that_only_decodes_differently_reuses_the_streams(evaluate, calls):
    plain, dimmed = evaluate(codecs=["filtered", "filtered:dim=true"]).curves
    assert len(calls.encode) == 3 + 1 and plain.points[0].bpp == dimmed.points[0].bpp
    assert (plain.points[0].metrics["agreement"], dimmed.points[0].metrics["agreement"]) == (pytest.approx(100), 0)
    assert dimmed.identity == {**plain.identity, "decoding": {"filter": "dim"}}


def test_the_streams_of_a_released_cache_still_serve(evaluate, calls, tmp_path):
    image, point = read_image(tmp_path / "data" / "0.png"), {"scale": 100, "quality": 80}
    parts = [pixel_digest(image), "jpeg", Jpeg().identity(), point]
    key, stream = hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest(), Jpeg().encode(image, point)
    write_atomically(tmp_path / "cache" / key[:2] / key[2:], zlib.crc32(body := b"7.0\n" + stream).to_bytes(4) + body)
    for _ in range(2):  # The first run checks the entry.
        (measured,) = evaluate(codecs="jpeg:quality=80,scale=100", limit=1).curves[0].points
        assert (len(calls.encode), measured.bpp, measured.seconds.encode) == (2, 8 * len(stream) / 64 / 48, 7)


def test_a_codec_may_serve_only_some_networks_and_features_bring_the_answers(evaluate, tmp_path):
    picky = "picky:quality=50,scale=100"
    own, other = evaluate(network=NETWORKS[:2], codecs=[picky, JPEG]).by_network
    assert [[curve.name for curve in one.curves] for one in (own, other)] == [["picky", "jpeg"], ["jpeg"]]
    assert own.answers.points[-1].metrics["agreement"] == pytest.approx(100) and other.answers is None
    page = (tmp_path / "out" / "report.html").read_text()
    assert "not its network" in page and "sending its answers" in page
    for settings in ({"network": NETWORKS[1:], "codecs": [picky, JPEG]}, {"network": NETWORKS[:2], "codecs": picky}):
        with pytest.raises(vcm.UsageError, match="level=20: picky: not its network"):
            evaluate(**settings)


@pytest.mark.parametrize(
    ("sizes", "spec", "label", "coded"),
    [
        ([(400, 300)] * 2, "jpeg:quality=50", [11], [11, 11]),
        ([(400, 300), (80, 80)], "jpeg:quality=50", ["network"], [11, 53]),
        ([(160, 120)], "jpeg:quality=50", [], []),
        ([(400, 300)], "jpeg:quality=50,scale=100+75+50+25", [], []),
    ],
)
def test_large_images_add_the_scale_at_which_the_network_sees_them(
    evaluate, calls, tmp_path, sizes, spec, label, coded
):
    write_spots(tmp_path / "large", sizes)
    results = evaluate(data=tmp_path / "large", network="spot:side=42", codecs=spec, examples=1)
    assert [point.point["scale"] for point in results.curves[0].points] == [100, 75, 50, 25, *label]
    assert [point["scale"] for point in calls.encode if point["scale"] % 25] == coded


@pytest.mark.parametrize("fps", [[], ["--fps", 10]])
def test_a_failed_point_loses_nothing_else(cli, evaluate, tmp_path, monkeypatch, fps):
    encode = Jpeg.encode

    def failing(own, image, point):
        if point["quality"] == 5 and not image[24, 17].any():  # The last image alone.
            raise ZeroDivisionError("out of order")
        return encode(own, image, point)

    monkeypatch.setattr(Jpeg, "encode", failing)
    monkeypatch.setenv("VCM_CACHE", str(tmp_path / "cache"))
    common = ["eval", "--task", "detection", "--network", "spot", "--data", tmp_path / "data", "--workers", 1, *fps]
    run = cli(*common, "--codec", JPEG, "-o", tmp_path / "out")
    run.refused(1, "1 of 2 points", "quality=5", "data" if fps else "2.png", "ZeroDivisionError: out of order")
    assert [point.point["quality"] for point in vcm.Results.load(tmp_path / "out").curves[0].points] == [80]
    assert "out of order" in (tmp_path / "out" / "report.html").read_text()
    cli(*common, "--codec", "jpeg:quality=5,scale=100", "-o", tmp_path / "none").refused(1, "out of order")
    assert not (tmp_path / "none" / "results.json").exists()


def test_a_cache_that_cannot_be_written_costs_one_warning(evaluate, calls, tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(vcm.VcmWarning, match="cannot write to the cache") as warned:
        results = evaluate(network=NETWORKS, cache=tmp_path / "file" / "cache")
    assert (len(warned), len(calls.encode)) == (1, 6)
    assert scores(results) == scores(evaluate())


def test_a_gpu_gets_one_worker_once_all_cores_have_coded(evaluate, calls, monkeypatch):
    passes, measure = [], dispatch.measure_locally

    def spy(evaluator, works, workers):
        passes.append((workers, [one.network is not None for one in evaluator.scorers], len(calls.encode)))
        return measure(evaluator, works, 1)

    monkeypatch.setattr(dispatch, "measure_locally", spy)
    monkeypatch.setattr(dispatch.loky, "cpu_count", lambda: 8)
    results = evaluate(device="meta", workers=None, network=NETWORKS[:2], codecs=[JPEG, "answers"])
    assert passes == [(None, [False, False], 0), (1, [True, True], 6)]
    assert len(calls.encode) == 6 and len(results.curves) == 2


def test_pose_without_labels(evaluate):
    results = evaluate(task="pose", network="spot:task=pose", codecs=[JPEG, "answers:precision=6"], examples=1)
    assert (
        results.uncompressed.metrics["agreement"]
        == results.curves[1].points[0].metrics["agreement"]
        == pytest.approx(100)
    )
    panel = results.examples[0].panels[0]
    assert (len(panel.boxes), len(panel.keypoints), panel.keypoints[0]) == (1, 16, (0.25, 0.25))
    with pytest.raises(vcm.UsageError, match="not for pose"):
        evaluate(task="pose")


def test_a_network_of_keypoints_can_track(evaluate):
    results = evaluate(task="tracking", network="spot:task=pose", fps=10)
    assert results.uncompressed.metrics["hota"] == pytest.approx(100)


def test_examples_are_of_images_that_show_boxes(evaluate, tmp_path):
    write_image(tmp_path / "data" / "0.png", np.zeros((48, 64, 3), np.uint8))
    (example,) = evaluate(examples=1).examples
    assert example.name == "1.png" and [len(panel.boxes) for panel in example.panels] == [1, 1]


def test_a_cluster_is_sent_every_file_that_a_network_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("VCM_CACHE", str(tmp_path / "cache"))
    for folder in ("hub", "resnet50"):
        (tmp_path / folder).mkdir()
    names = ["best.pth.tar", "coco.names", "a+b.onnx", "a+b.onnx.data", "hub/config.json", "hub/model.safetensors"]
    for name in [*names, "layer2", "resnet50/results.json"]:
        (tmp_path / name).write_text(name)
    networks = ("timm:resnet50,weights=best.pth.tar,classes=coco.names,split=layer2", "onnx:a+b.onnx", "hf:hub")
    job, files = _portable(Job("classification", tuple(map(NetworkSetup, networks)), ("jpeg:quality=5+10",)))
    assert [content.decode() for content in files.values()] == names
    assert [setup.spec for setup in job.networks] == [
        "timm:name=resnet50,weights={files}/0/best.pth.tar,classes={files}/1/coco.names,split=layer2",
        "onnx:name={files}/2/a+b.onnx",
        "hf:name={files}/4/",
    ]
