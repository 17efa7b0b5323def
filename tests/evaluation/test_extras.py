"""FiftyOne with its real database, and a two-node Ray cluster on loopback."""

import os
import signal
import socket
import sys

import pytest

import vcm
from vcm.data.labels.formats import open_dataset
from vcm.evaluation.cache import Cache
from vcm.evaluation.evaluator import Evaluator
from vcm.evaluation.job import Job, NetworkSetup
from vcm.evaluation.runners.cluster import measure_on_cluster

SETTINGS = {"examples": 0, "resamples": 0, "progress": False}


def figures(results):
    return [(point.bpp, point.metrics) for curve in results.curves for point in curve.points]


@pytest.fixture(scope="module")
def fiftyone(tmp_path_factory):
    os.environ["FIFTYONE_DATABASE_DIR"] = str(tmp_path_factory.mktemp("database"))
    return pytest.importorskip("fiftyone")


def test_fiftyone_data_in_and_predictions_out(fiftyone, labelled, tmp_path):
    from pycocotools import mask as coco_mask

    dataset, source = fiftyone.Dataset("cameras"), open_dataset(labelled, "segmentation")
    for item in source.items:
        detections = []
        for one in item.instances:
            x, y, width, height = one.bbox
            box = [value / side for value, side in zip(one.bbox, item.size * 2, strict=True)]
            mask = coco_mask.decode(one.segmentation)[round(y) : round(y + height), round(x) : round(x + width)] > 0
            detections.append(fiftyone.Detection(label=source.categories[one.category], bounding_box=box, mask=mask))
        dataset.add_sample(fiftyone.Sample(str(item.path), truth=fiftyone.Detections(detections=detections)))
    dataset.save_view("pair", dataset.limit(2))
    settings = {**SETTINGS, "codecs": "vcm:quality=2", "output": tmp_path, "workers": 1}

    ours = vcm.evaluate(task="detection", data="fiftyone:cameras", write_back="run", **settings)
    assert figures(ours) == figures(vcm.evaluate(task="detection", data=labelled, **settings))
    dataset.reload()
    sample = dataset.first()
    assert sample["run_vcm_quality_2_quality_2_bits"] == 8 * len(vcm.encode(sample.filepath, "detection", quality=2))
    assert sample["run_vcm_quality_2_quality_2"].detections[0].label == "person"

    masks = vcm.evaluate(task="segmentation", data="fiftyone:cameras,view=pair", write_back="masks", **settings)
    assert (masks.dataset.images, masks.dataset.model_labelled) == (2, False)
    assert masks.uncompressed.metrics["map50"] > 90
    dataset.reload()
    assert dataset.first()["masks_uncompressed"].detections[0].mask.any()
    with pytest.raises(vcm.VcmError, match="did you mean 'pair'"):
        open_dataset("fiftyone:cameras,view=pairs", "detection")


def test_a_ray_cluster_gives_the_local_results_though_a_worker_is_killed(labelled, sequence, tmp_path, monkeypatch):
    ray = pytest.importorskip("ray")
    from ray.cluster_utils import Cluster

    # The first worker to run this codec is killed by it, midway through an image.
    script, marker = tmp_path / "codec.py", tmp_path / "killed"
    script.write_text(
        "import os, shutil, sys\n"
        f"if not os.path.exists({str(marker)!r}):\n"
        f"    open({str(marker)!r}, 'w').close()\n"
        f"    os.kill(os.getppid(), {int(signal.SIGKILL)})\n"
        "shutil.copy(sys.argv[1], sys.argv[2])\n"
    )
    copy = f"{sys.executable} {script} {{input}} {{output}}"
    layer = vcm.Model().current("objects").module
    layer.encoder.log_gains -= 0.2
    layer.save(tmp_path / "own.safetensors")
    monkeypatch.chdir(tmp_path)
    settings = {**SETTINGS, "task": "detection", "data": labelled, "output": tmp_path / "out"}
    settings["codecs"] = ["vcm:quality=2,model=own.safetensors", f"command:encode={copy},decode={copy},q=0"]

    with monkeypatch.context() as nodes:  # The nodes have their own cache, and cannot see the relative path.
        nodes.setenv("VCM_CACHE", str(tmp_path / "node-cache"))
        nodes.chdir("/")
        cluster = Cluster()
        for _ in range(2):
            cluster.add_node(
                num_cpus=1, node_ip_address="127.0.0.1", object_store_memory=10**8, include_dashboard=False
            )
    try:
        spread = vcm.evaluate(ray=cluster.address, cache=tmp_path / "driver-cache", **settings)
        clips = {
            **SETTINGS,
            "task": "tracking",
            "data": sequence,
            "output": tmp_path / "clips",
            "codecs": "vcm:quality=2+4",
        }
        spread_clips = vcm.evaluate(ray=cluster.address, cache=tmp_path / "clip-cache", **clips)
        on_gpu = Evaluator(Job("picture", (NetworkSetup(None),), ("jpeg",), "cuda"), Cache(None))
        with pytest.raises(vcm.VcmError, match="no node of the Ray cluster has a GPU"):
            list(measure_on_cluster(on_gpu, [], cluster.address))
    finally:
        ray.shutdown()
        cluster.shutdown()
    assert marker.exists()
    assert any((tmp_path / "node-cache").rglob("own.safetensors"))
    assert len(list((tmp_path / "driver-cache").glob("*/*"))) == 5 * (1 + 2 * 2 + 2 * 6)  # With the answers' points.
    assert figures(spread) == figures(vcm.evaluate(workers=1, cache=tmp_path / "local-cache", **settings))
    local_clips = vcm.evaluate(workers=1, cache=tmp_path / "local-cache", **clips)
    assert figures(spread_clips) == figures(local_clips) and len(local_clips.noise_floor) == 3
    assert spread_clips.noise_floor == local_clips.noise_floor
    assert "Noise floor" in (tmp_path / "clips" / "report.html").read_text()


def test_a_cluster_that_is_not_there_is_named_at_once(photos, tmp_path):
    pytest.importorskip("ray")
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(vcm.VcmError, match=f"{address}: cannot reach"):
            vcm.evaluate(task="picture", data=photos, codecs="jpeg", ray=address, output=tmp_path, **SETTINGS)
