"""What a paper takes from a report: several tasks, BD-accuracy, interpolated rates and tables."""

import json
import math
import re

import bjontegaard
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vcm
from support import ROOT
from vcm.metrics.bdrate import bd_accuracy, rate_at
from vcm.metrics.choose import metric_for
from vcm.report.options import ReportOptions
from vcm.report.results import Curve, DatasetRecord, Measurement, NetworkRecord
from vcm.report.section import make_section
from vcm.report.tables import Table, as_latex, as_markdown
from vcm_anchors.pillow_codecs import Jpeg

ANCHOR = [(0.05, 14.0), (0.1, 20.0), (0.2, 24.0), (0.4, 27.0)]


def test_bd_accuracy_is_that_of_the_reference_package():
    test = [(0.03, 15.0), (0.08, 21.5), (0.15, 24.5), (0.5, 28.0)]
    expected = bjontegaard.bd_psnr(*np.transpose(ANCHOR), *np.transpose(test), "pchip", min_overlap=0)
    assert bd_accuracy(ANCHOR, [*test, (0.3, 2.0)]) == pytest.approx(expected)
    assert bd_accuracy(ANCHOR, [(1, 30), (2, 31)]) is None is bd_accuracy(ANCHOR, [(0.1, 30)])


@given(st.floats(10.01, 40))
def test_the_rate_at_an_accuracy_follows_a_line_in_log_rate(accuracy):
    line = [(2.0**power, 10.0 * power) for power in (4, 1, 3, 2)]
    assert rate_at([*line, (5, 1)], accuracy) == pytest.approx(2 ** (accuracy / 10))
    assert (rate_at(line, 9), rate_at(line, 41), rate_at(line, math.nan)) == (0, math.inf, math.inf)


def measurement(length, wrong):
    """Of 400 images, of which the first are wrong."""
    metric, hits = metric_for("classification", "coco"), np.arange(400) >= wrong
    stream = {"stream.bytes": np.array([length]), "stream.pixels": np.array([800])}
    samples = metric.joined([{"hit.top1": np.array([hit]), "hit.top5": np.array([hit]), **stream} for hit in hits])
    return Measurement(point={"q": length}, bpp=length / 100, metrics=metric.unweighted(samples), samples=samples)


@pytest.fixture
def made_up(tmp_path):
    """`half` has the anchor's scores at half of its rates, and `weak` never comes near."""
    wrong = {"anchor": (160, 120, 100, 80), "half": (160, 120, 100, 80), "weak": (330, 320, 310, 300)}
    curves = [
        Curve(
            spec=name,
            name=name,
            identity={"version": 1},
            points=[measurement((10 if name == "half" else 20) << n, count) for n, count in enumerate(counts)],
        )
        for name, counts in wrong.items()
    ]
    vcm.Results(
        task="classification",
        metrics=["top1"],
        dataset=DatasetRecord(name="my_set", format="folders", images=400, digest=""),
        network=NetworkRecord(spec="net", identity={}, multiply_adds=None),
        uncompressed=measurement(2400, 80),
        curves=curves,
    ).save(tmp_path)
    vcm.write_report(tmp_path, tmp_path / "out")
    return tmp_path / "out"


def test_interpolated_rates_have_paired_intervals(made_up):
    rows = {
        (one["spec"], one["loss"]): one for one in json.loads((made_up / "summary.json").read_text())[0]["interpolated"]
    }
    anchor, half = rows["anchor", 2], rows["half", 2]
    assert anchor["rate"] == pytest.approx(0.8 * 2 ** (3 / 5), rel=0.01) and anchor["rate"] < rows["anchor", 1]["rate"]
    # Against a fixed uncompressed score, the noise of 2 points in each resample would leave the interval open.
    assert 0.8 < anchor["interval"][0] < anchor["rate"] < anchor["interval"][1] < 1.5
    assert [half["rate"], *half["interval"]] == pytest.approx(
        [one / 2 for one in (anchor["rate"], *anchor["interval"])]
    )
    assert (rows["weak", 1]["rate"], rows["weak", 1]["text"]) == (None, "not reached")


def test_the_tables_hold_what_the_data_supports(made_up):
    markdown, latex = ((made_up / f"tables/bd-rate.{suffix}").read_text() for suffix in ("md", "tex"))
    assert re.search(
        r"my\\_set, 400 images: Top-1, against anchor \| half \| −50.0 \(−50.0 to −50.0\) \| \+6\.\d", markdown
    )
    assert re.search(r"weak & --- & \$-\$5\d\.\d\d \(", latex) and latex.isascii()
    assert "Its BD-accuracy is -5" in (made_up / "report.html").read_text()
    assert "| weak | not reached | not reached |" in (made_up / "tables/within-1-2.md").read_text()


def test_names_stay_text_in_tables():
    table = Table("c", ["Codec", "x"], [("t", [["[a|b]_&\\input{x}%\n<i>", "≤1"]])])
    assert r"{[}a\textbar{}b]\_\&\textbackslash{}input\{x\}\% $<$i$>$ & $\le$1 \\" in as_latex(table)
    assert r"| t | \[a\|b\]\_\&\\input{x}% \<i\> | ≤1 |" in as_markdown(table)


def test_a_figure_draws_the_answers_only_if_they_were_asked_for(tmp_path):
    results = vcm.Results.load(ROOT / "reports" / "classification")
    assert not any(one.unasked for one in make_section(results, ReportOptions(resamples=0)).charts[0].series)
    results.answers = results.curves.pop()
    results.save(tmp_path)
    page = vcm.write_report(tmp_path, tmp_path / "out", resamples=0)
    assert "answers" not in (tmp_path / "out/figures/classification-top1.svg").read_text()
    assert "sending its answers takes" in page.read_text()


def test_several_tasks_read_the_same_streams(cli, photos, tmp_path, monkeypatch):
    coded, encode = [], Jpeg.encode
    monkeypatch.setattr(Jpeg, "encode", lambda own, image, point: coded.append(point) or encode(own, image, point))
    monkeypatch.setenv("VCM_CACHE", str(tmp_path / "cache"))
    networks = "timm:test_resnet,weights=random", "timm:test_vit,weights=random"
    arguments = [
        "--data",
        photos,
        "--codec",
        "jpeg:scale=50,quality=10+70",
        "--limit",
        2,
        "--workers",
        1,
        "-o",
        tmp_path,
    ]
    run = cli("eval", "--task", "Classification, picture", *arguments, *(f"--network={spec}" for spec in networks))
    assert run.status == 0 and len([point for point in coded if point["quality"] == 70]) == 2, run.err
    parts = vcm.Results.load(tmp_path).by_network
    assert [(one.task, one.network and one.network.spec) for one in parts] == [
        *(("classification", spec) for spec in networks),
        ("picture", None),
    ]
    assert (
        len({one.curves[0].points[0].bpp for one in parts}) == 1
        and "picture.psnr" in parts[2].curves[0].points[1].samples
    )
    assert (tmp_path / "report.html").read_text().count("<section") == 3
    cli("eval", "--task", "detection", "--task", "pose", *arguments, "--network", networks[0]).refused(
        2, "detection or pose"
    )


def test_each_task_gets_the_networks_that_serve_it(photos, tmp_path):
    settings = {"data": photos, "codecs": "jpeg:scale=50,quality=70", "limit": 1, "examples": 0, "progress": False}
    results = vcm.evaluate(task=["classification", "detection"], network="yolox-nano-mask", output=tmp_path, **settings)
    assert [one.network.spec for one in results.by_network] == ["efficientnet-lite0", "yolox-nano-mask"]
