"""Labelled clips, and the MOTChallenge rules against TrackEval's own reading of the same files."""

import numpy as np
import pytest
import trackeval
from label_samples import BOX, YOLO_BOX, coco, cvat_box, images, opened, write

from vcm.core.errors import VcmError
from vcm.core.types import Prediction
from vcm.data.labels.formats import open_dataset
from vcm.metrics.metric import join_tallies
from vcm.metrics.tracking import TrackingAccuracy


def sequence(name, rows, frames=2):
    return images(f"{name}/img1", [f"{n:06}" for n in range(1, frames + 1)]) | (
        {f"{name}/gt/gt.txt": rows} if rows else {}
    )


def tracks(dataset):
    return [
        (dataset.categories[one.category], one.frame, one.track_id, one.crowd)
        for item in dataset.items
        for one in item.instances
    ]


@pytest.mark.parametrize("task", ["tracking", "detection"])
@pytest.mark.parametrize("data", [".", "a", "a/img1", "a/gt/gt.txt"])
def test_mot15_has_no_classes_and_no_seqinfo(tmp_path, task, data):
    dataset = opened(tmp_path, sequence("a", "2,5,10,5,20,10,1,7.0,-5.5,0\n"), task, data)
    assert tracks(dataset) == [("person", 2, 5, False)] and dataset.items[0].clip.count() == 2


@pytest.mark.parametrize("form", [str, lambda text: text.replace(",", ";").replace(".", ","), "frame,id\r\n{}".format])
def test_the_rows_of_mot17(tmp_path, form):
    rows = "1,1,1.5,2,3,4,1,1,0.9\n1,2,0,0,9,9,0,7,1\n1,3,0,0,9,9,0,1,1\n2,4,0,0,9,9,1,3,1\n"
    dataset = opened(tmp_path, sequence("a", form(rows)), "tracking")
    assert tracks(dataset) == [("person", 1, 1, False), ("person", 1, 2, True)]
    assert dataset.items[0].instances[0].bbox == [1.5, 2, 3, 4]
    assert [one.track_id for one in dataset.items[0].unscored] == [3, 4]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("3,1,0,0,9,9", "line 1: frame 3"),
        ("1,1,0,0,9,9\n1,1,0,0,9,9", "line 2: id 1"),
        ("1,1,0,0,9,9,1,14,1", "line 1: class 14"),
        ("1,-1,0,0,9,9\n1,-1,0,0,9,9", "2 boxes without a track id"),
    ],
)
def test_bad_mot_rows(tmp_path, rows, cause):
    with pytest.raises(VcmError, match=cause):
        opened(tmp_path, sequence("a", rows), "tracking")


def test_cvats_classes_replace_the_challenges(tmp_path):
    files = sequence("a", "1,1,0,0,9,9,1,2,1\n1,2,0,0,9,9,1,1,1\n2,1,0,0,9,9,0,2,1\n") | {
        "a/gt/labels.txt": "flag\nperson"
    }
    assert tracks(opened(tmp_path, files, "tracking")) == [("person", 1, 1, False), ("flag", 1, 2, False)]


def test_a_mot17_root(tmp_path):
    files = {}
    for detector in ("DPM", "FRCNN", "SDP"):
        files |= sequence(f"train/MOT17-02-{detector}", "1,1,0,0,9,9,1,1,1") | sequence(f"test/MOT17-01-{detector}", "")
        files[f"test/MOT17-01-{detector}/seqinfo.ini"] = "[Sequence]\nframeRate=30"
        files[f"test/MOT17-01-{detector}/det/det.txt"] = "1,-1,0,0,9,9,0.5"
    dataset = opened(tmp_path, files, "tracking")
    assert dataset.describe() == "mot labels, split train: 1 clip, 1 object, 1 class"
    assert "4 sequences" in dataset.notes[0] and "1 clip without labels" in dataset.notes[1]
    assert len(opened(tmp_path, {"train/MOT17-02-SDP/gt/gt.txt": "2,1,0,0,9,9,1,1,1"}, "tracking").items) == 2


def test_cvat_for_video(tmp_path):
    boxes = cvat_box('frame="1" outside="0"') + cvat_box('frame="2" outside="1"')
    files = {f"images/frame_00000{n}.PNG": None for n in range(3)}
    files["annotations.xml"] = f'<annotations><track id="4" label="dog">{boxes}</track></annotations>'
    for data in (".", "annotations.xml"):
        assert tracks(opened(tmp_path, files, "tracking", data)) == [("dog", 2, 4, False)]
    assert [[list(one.bbox) for one in item.instances] for item in open_dataset(tmp_path, "detection").items] == [
        [],
        [BOX],
        [],
    ]


def test_labelled_frames_as_a_clip(tmp_path):
    yolo = images("images", "12") | {"labels/2.txt": f"0 {YOLO_BOX}", "classes.txt": "dog"}
    dataset = opened(tmp_path / "yolo", yolo, fps=25)
    assert tracks(dataset) == [("dog", 2, None, False)] and dataset.items[0].relative
    assert "yolo labels are not for tracking" in open_dataset(tmp_path / "yolo", "tracking").notes[0]
    files = images("images", "12") | {"annotations/a.json": coco("12", attributes={"track_id": 3})}
    assert tracks(opened(tmp_path / "coco", files, "tracking")) == [("dog", 1, 3, False), ("dog", 2, 3, False)]


@pytest.mark.parametrize("benchmark", ["MOT17", "MOT20"])
def test_a_crowded_scene_scores_as_in_trackeval(tmp_path, benchmark):
    random, name, frames = np.random.default_rng(0), f"{benchmark}-01", 20
    truths, found = [], []
    for track in range(1, 40):
        start, kind = random.uniform(0, 40, 2), [1, 1, 1, *range(1, 14)][track % 16]
        for frame in range(1, frames + 1):
            box = np.array([*(start + frame), 40, 90]).round(1)
            truths.append([frame, track, *box, int(kind == 1 and track % 3 > 0), kind, 1])
            if random.random() < 0.6:
                found.append([frame, track, *(box + random.normal(0, 3, 4)).round(1), 1, -1, -1, -1])
    text = ["\n".join(",".join(map(str, row)) for row in rows) for rows in (truths, found)]
    write(tmp_path, sequence(f"gt/{name}", text[0], frames) | {f"ours/x/data/{name}.txt": text[1]})

    metric, (item,) = TrackingAccuracy(), open_dataset(tmp_path / "gt", "tracking").items
    tally = metric.tally(item, [Prediction(0, "", 1, row[2:6], frame=row[0], track_id=row[1]) for row in found])
    ours = metric.score(join_tallies([tally]), np.ones((1, 1)))
    folders = {"GT_FOLDER": str(tmp_path / "gt"), "TRACKERS_FOLDER": str(tmp_path / "ours"), "SKIP_SPLIT_FOL": True}
    reader = trackeval.datasets.MotChallenge2DBox({**folders, "BENCHMARK": benchmark, "SEQ_INFO": {name: frames}})
    data = reader.get_preprocessed_seq_data(reader.get_raw_seq_data("x", name), "pedestrian")
    assert tally["clip.found"] == data["num_tracker_dets"] < len(found)
    assert ours["hota"] == pytest.approx(100 * trackeval.metrics.HOTA().eval_sequence(data)["HOTA"].mean())
    assert ours["mota"] == pytest.approx(100 * trackeval.metrics.CLEAR().eval_sequence(data)["MOTA"])
