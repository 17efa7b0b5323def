"""Measuring only some of a grid, and joining earlier results under a limit."""

import json
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vcm
from evaluation.spots import JPEG, scores, write_spots
from support import ROOT
from vcm.data.images import write_image
from vcm.evaluation.front_search import FrontSearch
from vcm_anchors.pillow_codecs import Jpeg

IMAGES, SAMPLE = 64, 16
GRID = [{"scale": scale, "qp": qp} for scale in (100, 75, 50, 25) for qp in range(22, 48, 5)]
RATES = [2 * (point["scale"] / 100) ** 1.8 * 0.55 ** ((point["qp"] - 22) / 5) for point in GRID]


def run(step, truth, goal):
    measured = {}
    while points := step(measured, goal):
        assert not measured.keys() & points
        measured |= {point: truth[point] for point in points}
    return measured


@given(st.lists(st.floats(0, 100) | st.just(np.nan), min_size=23, max_size=23), st.floats(0, 100), st.randoms())
def test_a_search_ends_whatever_the_scores_and_skips_failed_points(sampled, goal, random):
    sampled, truth = [50.0, *sampled], [random.choice([np.nan, random.uniform(0, 100)]) for _ in GRID]
    search = FrontSearch(GRID, list(zip(RATES, sampled, strict=True)))
    for step in (search.for_curve, search.for_goal):
        assert (measured := run(step, truth, goal)) and not np.isnan([sampled[point] for point in measured]).any()


@given(st.floats(5, 39), st.floats(-10, 10))
def test_the_cheapest_setting_is_found_though_the_sample_was_easier_or_harder(goal, shift):
    truth = [40 * rate / (rate + 0.03) for rate in RATES]
    search = FrontSearch(GRID, [(rate, score + shift) for rate, score in zip(RATES, truth, strict=True)])
    measured = run(search.for_goal, truth, goal)
    found, best = (min(RATES[n] for n in some if truth[n] >= goal) for some in (measured, range(24)))
    assert found < 1.05 * best and len(measured) <= 9


def test_a_curve_goes_on_if_the_sample_levelled_off_too_early():
    truth = [40 * rate / (rate + 0.03) for rate in RATES]
    search = FrontSearch(GRID, [(rate, 30 - np.log(rate / 0.2) ** 2) for rate in RATES])
    assert (
        max(truth[point] for point in search.for_curve({}, 39)) < 39 <= max(run(search.for_curve, truth, 39).values())
    )


def test_a_curve_of_a_real_grid_stays_near_the_whole_front():
    (curve,) = vcm.Results.load(ROOT / "anchors/results/classification").curves
    whole = curve.rate_points("top1")
    kept = FrontSearch([one.point for one in curve.points], whole).for_curve({}, 0)
    change = vcm.bd_rate(whole, [whole[point] for point in kept])
    assert len(kept) <= 10 and abs(change.bd_rate) < 4 and change.overlap == pytest.approx((1.8, 79.2))


@pytest.fixture
def many(tmp_path, evaluate):
    write_spots(tmp_path / "data", [(200 + number, 24) for number in range(IMAGES)])
    return partial(evaluate, resamples=0)


def summary(tmp_path):
    return json.loads((tmp_path / "out/summary.json").read_text())[0]


def test_a_quick_run_gives_some_of_the_whole_grids_points(many, calls, tmp_path, capsys):
    quick, other = many(codecs=["jpeg", JPEG], quick=True, progress=True).curves
    count = len(quick.points)
    assert count < 10 and len(other.points) == 2 and other.search is None
    assert len(calls.encode) <= 24 * SAMPLE + count * (IMAGES - SAMPLE) + 2 * IMAGES
    assert f"{count} of its 24 points, chosen on a sample of 16" in str(summary(tmp_path)["warnings"])
    assert {one["against"] for one in summary(tmp_path)["comparisons"]} == {"Pareto front"}
    assert "detection, sample" in (shown := capsys.readouterr().err) and "<00:0" in shown
    (whole,) = many(codecs="jpeg", progress=True).curves
    assert len(whole.points) == 24 and "--quick" in capsys.readouterr().err
    assert set(quick.rate_points("agreement")) < set(whole.rate_points("agreement"))


def test_within_finds_a_setting_and_claims_no_bd_rate(many, tmp_path):
    results = many(codecs=["jpeg", "webp:quality=5,scale=50"], within=20)
    (target,) = summary(tmp_path)["targets"]
    assert target["title"] == "Within 20 points" and not summary(tmp_path)["comparisons"]
    assert results.curves[1].search is None, "nothing of it was skipped"
    assert len(results.curves[0].points) <= 6 and target["cheapest"]["jpeg"]["score"] >= 80
    cheapest = min(rate for rate, score in many(codecs="jpeg").curves[0].rate_points("agreement") if score >= 80)
    assert target["cheapest"]["jpeg"]["bpp"] == pytest.approx(cheapest, rel=0.05)


def test_failures_and_unreadable_images_are_told_in_a_quick_run(many, tmp_path, monkeypatch):
    encode = Jpeg.encode
    monkeypatch.setattr(
        Jpeg, "encode", lambda own, image, point: encode(own, image, point) * (1 // (point["scale"] > 25))
    )
    (tmp_path / "data/broken.png").write_text("no image")
    results = many(codecs="jpeg", quick=True)
    assert "left out 6 of 24 points" in results.failures[0] and len(results.dataset.unreadable) == 1
    assert all(len(point.samples["stream.bytes"]) == IMAGES for point in results.curves[0].points)


def test_a_small_set_is_measured_in_full(evaluate, tmp_path):
    assert len(evaluate(codecs="jpeg", within=3).curves[0].points) == 24
    assert [target["title"] for target in summary(tmp_path)["targets"]] == ["Within 3 points"]
    with pytest.raises(vcm.UsageError, match="not for the task picture"):
        evaluate(task="picture", network=None, within=1)


@pytest.mark.parametrize("settings", [{}, {"task": "picture", "network": None}])
def test_earlier_results_are_cut_to_a_limit(evaluate, calls, tmp_path, settings):
    evaluate(output=tmp_path / "whole", **settings)
    wanted, other = scores(evaluate(limit=2, **settings)), {"codecs": "webp:quality=5,scale=50", "limit": 2, **settings}
    calls.encode.clear()
    assert scores(evaluate(include=tmp_path / "whole", **other))[1:] == wanted and not calls.encode
    write_image(tmp_path / "data/2.png", np.zeros((48, 64, 3), np.uint8))
    with pytest.raises(vcm.VcmError, match="other images"):
        evaluate(include=tmp_path / "whole", **other)
