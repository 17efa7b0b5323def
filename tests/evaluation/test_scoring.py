"""Which rules score a set, and what a report says when the score itself is in doubt."""

import json
import shutil

import numpy as np
import pytest

import vcm
from evaluation.spots import JPEG
from support import ROOT
from vcm.data.images import write_image

GRID = [[x, y, 3, 3] for x in range(0, 60, 4) for y in range(0, 40, 4)]


def write_coco(folder, boxes, names, **per_image):
    """Each of the three images has these boxes, given as (category, box)."""
    images = [{"id": n, "file_name": f"{n}.png", "width": 64, "height": 48, **per_image} for n in range(3)]
    rows = [{"image_id": n, "category_id": c, "bbox": box, "area": 9} for n in range(3) for c, box in boxes]
    categories = [{"id": number, "name": name} for number, name in enumerate(names)]
    content = {"images": images, "annotations": [{"id": n, **row} for n, row in enumerate(rows, 1)]}
    (folder / "instances.json").write_text(json.dumps(content | {"categories": categories}))


@pytest.fixture
def answering(plug_ins):
    """Registers the network `fixed`, whose predictions, as (category, score, box), are a function of the image."""

    def register(rows, task="detection", names=("a", "b", "c")):
        def fixed(mean: float = 0, std: float = 1):
            def find(image):
                return [vcm.Prediction(category, names[category], *rest) for category, *rest in rows(image)]

            return vcm.FunctionNetwork(find, task, names)

        plug_ins["network"]["fixed"] = fixed
        return {"network": "fixed", "task": task}

    return register


def summary(tmp_path):
    return json.loads((tmp_path / "out" / "summary.json").read_text())[0]


@pytest.mark.parametrize(("objects", "protocol"), [(150, "coco-uncapped"), (100, "coco")])
def test_the_cap_on_detections_is_only_for_sets_that_fit_under_it(evaluate, answering, tmp_path, objects, protocol):
    write_coco(tmp_path / "data", [(0, box) for box in GRID[:objects]], ["a"])
    network = answering(lambda _: [(0, 0.9, box) for box in GRID[:objects]])
    results = evaluate(codecs="jpeg:quality=50,scale=100", limit=1, **network)
    assert (results.dataset.protocol, results.uncompressed.metrics["map"]) == (protocol, pytest.approx(100))
    assert any("150 objects of one class" in note for note in results.dataset.notes) == (objects > 100)


def test_an_lvis_file_is_scored_by_its_own_rules(evaluate, answering, tmp_path):
    network = answering(lambda _: [(0, 0.9, GRID[1]), (0, 0.8, GRID[0])])
    for unsure, expected in (([], 50), ([0], 100)):
        write_coco(tmp_path / "data", [(0, GRID[0])], "ab", neg_category_ids=[1], not_exhaustive_category_ids=unsure)
        assert evaluate(**network).uncompressed.metrics["map"] == pytest.approx(expected)


def test_a_score_of_zero_comes_first_with_the_keys_and_no_setting(evaluate, answering, cli, tmp_path):
    write_coco(tmp_path / "data", [(0, GRID[0])], ["a"])
    evaluate(**answering(lambda _: [(0, 0.9, GRID[9])]))
    first = cli("report", tmp_path / "out", "-o", tmp_path / "out").out.splitlines()[1]
    assert first.startswith("  note: On the originals the network scores 0.0 AP") and "mean=, std=" in first
    page = (tmp_path / "out" / "report.html").read_text()
    assert not summary(tmp_path)["targets"] and "cannot recommend" in page and "Cheapest point" not in page


def test_finding_nothing_without_labels_is_said_too(evaluate, answering, tmp_path):
    evaluate(**answering(lambda _: []))
    assert summary(tmp_path)["answer"].startswith("The network finds nothing in the originals")


@pytest.mark.parametrize(
    ("labels", "answers", "in_doubt"),
    [("abc", "aaa", True), ("aaab", "aaaa", True), ("ab", "ab", False), ("aaa", "aaa", False), ("abc", "abb", False)],
)
def test_a_classifier_at_chance_gets_no_setting(evaluate, answering, tmp_path, labels, answers, in_doubt):
    for number, label in enumerate(labels):
        write_image(tmp_path / "set" / label / f"{number}.png", np.full((16, 16, 3), 60 * number, np.uint8))
    network = answering(lambda image: [("abc".index(answers[round(image.mean() / 60)]), 0.9)], "classification")
    results = evaluate(data=tmp_path / "set", **network)
    assert (
        ("where guessing would score" in summary(tmp_path)["answer"]) == in_doubt != bool(summary(tmp_path)["targets"])
    )
    assert (results.classes[0].name, results.classes[0].count) == ("a", labels.count("a"))


def test_the_table_by_class_shows_the_class_that_a_setting_loses(evaluate, answering, tmp_path):
    write_coco(tmp_path / "data", [(0, GRID[0]), (0, GRID[1]), (1, GRID[2])], ["a", "<rare>"])
    network = answering(
        lambda image: [(0, 0.9, GRID[0]), (0, 0.9, GRID[1]), *[(1, 0.9, GRID[2])] * int(image.max() > 99)]
    )
    evaluate(codecs=["filtered:dim=true", JPEG], class_map={"<rare>": "b"}, **network)
    table = summary(tmp_path)["by_class"]
    assert table["points"][JPEG] == "scale=100,quality=5"
    rows = [(row["name"], row["count"], row["uncompressed"], *row["scores"].values()) for row in table["rows"]]
    assert rows == [("a", 6, 100, 100, 100), ("<rare>", 3, 100, 0, 100)]
    assert "<td>&lt;rare&gt;</td>" in (tmp_path / "out" / "report.html").read_text()


def test_results_that_were_stored_as_model_labelled_ap_join_as_agreement(evaluate, tmp_path):
    old = evaluate(codecs="webp:quality=1,scale=50", output=tmp_path / "old")
    agreement = old.curves[0].points[0].metrics
    old.metrics, old.dataset.protocol, old.curves[0].points[0].metrics = ["map"], "coco", {"map": 1.0}
    old.save(tmp_path / "old")
    assert evaluate(include=tmp_path / "old").curves[1].points[0].metrics == agreement


def test_the_results_of_the_release_draw(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "golden" / "results", tmp_path / "stored")
    page = vcm.write_report(folder, tmp_path / "out", resamples=0).read_text()
    assert "Cheapest point" in page and "by class" not in page
