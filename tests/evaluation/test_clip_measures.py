"""Soft agreement, analysis at a lower frame rate, and each clip's own figures."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from spots import spot

import vcm
from vcm.data.images import write_image
from vcm.metrics.soft_agreement import soft_tally

BOXES = st.lists(
    st.builds(
        lambda category, score, box: vcm.Prediction(category, "thing", score, box),
        st.integers(0, 1),
        st.floats(0.05, 1),
        st.lists(st.integers(1, 6), min_size=4, max_size=4),
    ),
    max_size=6,
)


def shared_and_total(original, found):
    return [column.item() for column in soft_tally(original, found).values()]


@given(BOXES, BOXES)
def test_soft_agreement_is_symmetric_and_whole_only_for_the_same_boxes(first, second):
    shared, total = shared_and_total(first, second)
    assert 0 <= shared <= total + 1e-9
    assert shared_and_total(second, first) == pytest.approx([shared, total])
    shared, total = shared_and_total(first, first[::-1])
    assert shared == pytest.approx(total)


def test_soft_agreement_fades_with_the_score_the_overlap_and_the_class():
    def score(category=0, score=0.8, box=(0, 0, 8, 8)):
        found = [vcm.Prediction(category, "a", score, box)]
        return np.divide(*shared_and_total([vcm.Prediction(0, "a", 0.8, (0, 0, 8, 8))], found))

    assert [score(score=0.4), score(box=(0, 0, 8, 6)), score(box=(0, 0, 8, 4))] == pytest.approx([0.8, 0.5, 0])
    assert score(category=1) == 0


def write_sequence(folder, side, rate, frames=24):
    """A bright square that moves by its own side at each frame, so that no other frame's label fits it."""
    (folder / "img1").mkdir(parents=True), (folder / "gt").mkdir()
    rows = []
    for number in range(frames):
        image, left, top = np.zeros((96, 128, 3), np.uint8), 3 + number % 5 * side, 5 + number
        image[top : top + side, left : left + side] = 200
        write_image(folder / "img1" / f"{number + 1:06}.png", image)
        rows.append(f"{number + 1},1,{left},{top},{side},{side},1,-1,-1,-1")
    (folder / "gt" / "gt.txt").write_text("\n".join(rows))
    (folder / "seqinfo.ini").write_text(f"[Sequence]\nframeRate={rate}\n")


def evaluate(folder, **settings):
    write_sequence(folder / "clips" / "<large>", 21, 30), write_sequence(folder / "clips" / "small", 13, 10)
    settings |= {"task": "detection", "network": ("spot", spot()), "class_map": {"person": "spot"}}
    return vcm.evaluate(data=folder / "clips", output=folder / "out", progress=False, **settings)


def test_each_clip_is_thinned_to_the_rate_of_analysis_with_its_labels(tmp_path):
    results = evaluate(tmp_path, codecs="jpeg:scale=100,quality=90", analysis_fps=5, frames=20)
    assert results.dataset.frames == 4 + 10
    assert results.uncompressed.metrics == pytest.approx({"map": 100, "map50": 100, "soft_agreement": 100})
    assert results.curves[0].points[0].samples["stream.seconds"].tolist() == pytest.approx([0.8, 2])


def test_each_clip_has_its_own_bd_rates_with_intervals(tmp_path):
    codecs = ["jpeg:scale=12+25+50+100,quality=60", "webp:scale=12+25+50+100,quality=60"]
    results = evaluate(tmp_path, codecs=codecs, anchor=codecs[0])
    rows = json.loads((tmp_path / "out" / "summary.json").read_text())[0]["by_clip"]
    assert [row["name"] for row in rows] == ["<large>", "small"]
    for clip, row in enumerate(rows):

        def curve(points, clip=clip):
            for samples in (point.samples for point in points):
                own = samples["soft.image"] == clip
                score = 100 * samples["soft.shared"][own].sum() / samples["soft.total"][own].sum()
                yield samples["stream.bytes"][clip], score

        wanted = vcm.bd_rate(*(list(curve(one.points)) for one in results.curves)).bd_rate
        (found,) = (one for one in row["comparisons"] if one["metric"] == "soft_agreement")
        assert found["result"]["bd_rate"] == pytest.approx(wanted)
        assert found["interval"][0] < wanted < found["interval"][1]
    assert "<td>&lt;large&gt;</td>" in (tmp_path / "out" / "report.html").read_text()
    assert r"\<large\>, against" in (tmp_path / "out" / "tables" / "by-clip.md").read_text()
