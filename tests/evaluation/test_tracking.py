"""Tracking metrics, video anchors, and evaluation on clips."""

import csv
import json
from fractions import Fraction

import numpy as np
import pytest
import trackeval
from hypothesis import given
from hypothesis import strategies as st

import vcm
from support import needs_vtm, vtm_spec
from vcm.codec.layers.vvc.clips import decode_sequence
from vcm.core.registry import make_codec
from vcm.core.tracking import Detected, every_frame
from vcm.core.types import Prediction
from vcm.data.dataset import Item
from vcm.data.labels.interface import Classes
from vcm.data.labels.mot import read_rows
from vcm.data.video.reader import open_clip
from vcm.metrics import track_matching
from vcm.metrics.metric import join_tallies
from vcm.metrics.tracking import TrackingAccuracy


def write_random_tracks(folder, name, random):
    """MOT17 labels with distractors and ignored objects, and noisy tracks that sometimes change their id."""
    truths, found = [], []
    for track in range(1, 9):
        start, speed, kind = random.uniform(0, 200, 2), random.uniform(-3, 3, 2), random.choice([1, 1, 1, 7, 3])
        for frame in range(random.integers(1, 10), random.integers(15, 31)):
            box = np.array([*(start + frame * speed), 40, 90])
            truths.append([frame, track, *box, int(kind == 1 and track != 2), kind, 1])
            if random.random() < 0.85:
                found.append([frame, track + 50 * (frame > 3 * track), *(box + random.normal(0, 5, 4)), 1, -1, -1, -1])
    for path, rows in (
        (folder / "gt" / name / "gt" / "gt.txt", truths),
        (folder / "ours" / "x" / "data" / f"{name}.txt", found),
    ):
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savetxt(path, rows, "%.10g", ",")
    scored, unscored = read_rows(folder / "gt" / name / "gt" / "gt.txt", 30, Classes())
    item = Item(name, folder, instances=scored, unscored=unscored)
    return item, [Prediction(0, "", 1, row[2:6], frame=row[0], track_id=row[1]) for row in found]


def test_scores_equal_trackevals_own_run_on_files(tmp_path):
    metric, random = TrackingAccuracy(), np.random.default_rng(0)
    tallies = [metric.tally(*write_random_tracks(tmp_path, name, random)) for name in "abc"]
    ours = {name: value[0] for name, value in metric.score(join_tallies(tallies), np.ones((1, 3))).items()}
    folders = {"GT_FOLDER": str(tmp_path / "gt"), "TRACKERS_FOLDER": str(tmp_path / "ours"), "SKIP_SPLIT_FOL": True}
    dataset = trackeval.datasets.MotChallenge2DBox({**folders, "SEQ_INFO": dict.fromkeys("abc", 30)})
    quiet = dict.fromkeys(["PLOT_CURVES", "OUTPUT_SUMMARY", "OUTPUT_DETAILED", "USE_PARALLEL"], False)
    metrics = [trackeval.metrics.HOTA(), trackeval.metrics.CLEAR(), trackeval.metrics.Identity()]
    results, _ = trackeval.Evaluator({**quiet, "LOG_ON_ERROR": None}).evaluate([dataset], metrics)
    theirs = results["MotChallenge2DBox"]["x"]["COMBINED_SEQ"]["pedestrian"]
    expected = {
        "hota": theirs["HOTA"]["HOTA"].mean(),
        "mota": theirs["CLEAR"]["MOTA"],
        "idf1": theirs["Identity"]["IDF1"],
    }
    assert ours == pytest.approx({name: 100 * value for name, value in expected.items()}, abs=1e-6)
    assert 20 < ours["hota"] < 80


def test_no_tracks_at_all_score_zero(tmp_path):
    metric, (item, _) = TrackingAccuracy(), write_random_tracks(tmp_path, "a", np.random.default_rng(0))
    assert metric.score(join_tallies([metric.tally(item, [])]), np.ones((1, 1))) == {"hota": 0, "mota": 0, "idf1": 0}


def test_classes_keep_their_own_tracks_and_a_loss_is_not_filled():
    def frame(number):
        return Detected(number, [Prediction(c, "", 0.9, [number, 0, 50, 50]) for c in (1, 2)], 2)

    tracks = dict(every_frame(map(frame, (1, 3, 9)), "tracking", Fraction(30)))
    assert list(tracks) == [1, 2, 3, 9]
    assert [[(one.category_id, one.track_id) for one in found] for found in tracks.values()] == [[(1, 1), (2, 2)]] * 4
    assert tracks[2][0].bbox == [2, 0, 50, 50]


def structure(data):
    pictures = list(decode_sequence(data))
    return sum(picture.is_intra for picture in pictures), [picture.position for picture in pictures] != list(range(9))


@pytest.mark.parametrize("encoder", ["vvenc", pytest.param("vtm", marks=needs_vtm)])
@pytest.mark.parametrize(
    ("configuration", "intra", "reordered"),
    [("low-delay", 1, False), ("random-access", 1, True), ("all-intra", 9, False)],
)
def test_frame_types_in_the_bitstream(sequence, encoder, configuration, intra, reordered):
    codec = make_codec(
        vtm_spec(configuration) if encoder == "vtm" else f"vvc:preset=faster,configuration={configuration}"
    )
    data = codec.encode_clip(open_clip(sequence), {"scale": 50, "qp": 37})
    assert structure(data) == (intra, reordered)
    assert [frame.decoded.shape for frame in codec.decode_clip(data)] == [(64, 208, 3)] * 9
    other = "all-intra" if configuration == "low-delay" else "low-delay"
    with pytest.raises(vcm.VcmError, match=f"not {other}"):
        list(make_codec(f"vvc:configuration={other}").decode_clip(data))


@pytest.mark.parametrize(("task", "metric"), [("tracking", "hota"), ("detection", "map")])
def test_evaluation_on_a_sequence(cli, sequence, tmp_path, task, metric):
    specs = ["vcm:quality=2+4,frame_step=1+3", "vvc:preset=faster,scale=50,qp=27+47", "jpeg:scale=100,quality=50"]
    codecs = [word for spec in specs for word in ("--codec", spec)]
    run = cli("eval", "--task", task, "--data", sequence.parent, *codecs, "--workers", 1, "-o", tmp_path)
    assert run.status == 0, run.err
    results = vcm.Results.load(tmp_path)
    assert (results.dataset.extent, results.metrics[0]) == ("1 clip, 9 frames", metric)
    assert results.uncompressed.metrics[metric] > 70 and results.curves[0].points[1].metrics[metric] > 60
    length = sum(map(len, vcm.encode_clip(sequence, "tracking", quality=2)))
    row = next(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert (float(row["bpp"]), float(row["kbps"])) == pytest.approx(
        (8 * length / 9 / 416 / 128, 8 * length * 25 / 9000)
    )
    assert "each frame alone" in run.out and "skips frames" in run.out
    exported = next((tmp_path / "mpeg").glob("*jpeg*"))
    vcm.write_report([tmp_path, exported], tmp_path / "again")
    rows = list(csv.DictReader((tmp_path / "again" / "results.csv").read_text().splitlines()))
    imported = next(row for row in rows if row["codec"] == exported.stem)
    assert float(imported["bpp"]) == pytest.approx(results.curves[2].points[0].bpp)


def test_a_video_without_labels_is_model_labelled(sequence, tmp_path):
    from vcm.data.video.writer import write_clip

    write_clip(tmp_path / "a.mkv", enumerate(open_clip(sequence).frames()), Fraction(25))
    results = vcm.evaluate(
        task="tracking",
        data=tmp_path / "a.mkv",
        codecs="vcm:quality=3",
        frames=4,
        output=tmp_path / "out",
        progress=False,
    )
    assert (results.dataset.model_labelled, results.dataset.frames) == (True, 4)
    assert results.uncompressed.metrics["hota"] == pytest.approx(100)
    assert json.loads((tmp_path / "out" / "summary.json").read_text())[0]["model_labelled"]


@given(st.integers(0, 2**32 - 1))
def test_the_counts_equal_trackevals_on_any_overlaps(seed):
    random, frames = np.random.default_rng(seed), []
    for _ in range(random.integers(1, 12)):
        truths, found = (np.flatnonzero(random.random(count) < 0.6) for count in (4, 5))
        frames.append([truths, found, random.random((len(truths), len(found))) * (random.random(len(found)) < 0.8)])
    data = {"num_timesteps": len(frames), "similarity_scores": [frame[2] for frame in frames]}
    for side, name in enumerate(("gt", "tracker")):
        known = np.unique(everyone := np.concatenate([frame[side] for frame in frames]))
        data[f"{name}_ids"] = [np.searchsorted(known, frame[side]) for frame in frames]
        data[f"num_{name}_ids"], data[f"num_{name}_dets"] = len(known), len(everyone)
    ours = list(map(track_matching.MatchedFrame, data["gt_ids"], data["tracker_ids"], data["similarity_scores"]))
    metrics = trackeval.metrics.HOTA, trackeval.metrics.CLEAR, trackeval.metrics.Identity
    hota, clear, identity = (metric().eval_sequence(data) for metric in metrics)
    assert np.allclose(track_matching.higher_order(ours), [hota["HOTA_TP"], hota["AssA"] * hota["HOTA_TP"]])
    assert track_matching.clear_errors(ours) == clear["CLR_FN"] + clear["CLR_FP"] + clear["IDSW"]
    assert track_matching.identified(ours) == identity["IDTP"]
