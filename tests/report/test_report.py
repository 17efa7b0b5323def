import csv
import json
import shutil

import pytest

import vcm
from support import QUICK_VVC, ROOT
from vcm.report.options import ReportOptions
from vcm.report.section import make_section

HOSTILE = "=1+1 <img src=x onerror=window.hacked=1><script>"


@pytest.fixture(scope="module")
def measured(labelled, tmp_path_factory):
    """A detection run whose dataset, first image and an unmatched class all have hostile names."""
    data = shutil.copytree(labelled, tmp_path_factory.mktemp("report") / HOSTILE)
    content = json.loads((data / "instances.json").read_text())
    content["images"][0]["file_name"] = f"{HOSTILE}.png"
    (data / "images" / "astronaut.png").rename(data / "images" / f"{HOSTILE}.png")
    content["categories"][16]["name"] = content["categories"][15]["name"] = f"</script>{HOSTILE}"
    (data / "instances.json").write_text(json.dumps(content))
    vcm.evaluate(
        task="detection",
        data=data,
        codecs=["vcm:quality=1+2+4", QUICK_VVC],
        output=data.parent / "out",
        workers=1,
        progress=False,
    )
    return data.parent / "out"


def comparisons(folder):
    return json.loads((folder / "summary.json").read_text())[0]["comparisons"]


def test_in_a_real_browser_offline(measured):
    from playwright.sync_api import sync_playwright

    browser_path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser_path is None:
        pytest.skip("needs Chromium or Chrome on the PATH")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser_path).new_context(offline=True).new_page()
        errors, requests = [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto((measured / "report.html").as_uri())
        assert page.locator("circle").count() == 3 + 4
        page.get_by_role("button", name="answers").click()
        assert page.locator("circle").count() == 3 + 4 + 6
        assert "bytes an image" in page.locator("p.answer").inner_text()
        assert page.locator(".frame .box").count() >= 3
        assert page.locator("line.uncompressed").count() == 1
        page.locator("circle.front").first.hover()
        assert "quality=1" in page.locator(".readout").inner_text()
        page.get_by_role("button", name="AP50").click()
        assert "AP50" in page.locator(".chart svg").text_content()
        page.get_by_role("button", name="vvc faster").click()
        assert page.locator("circle").count() == 3 + 6
        assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 9
        assert HOSTILE in page.locator("h2").inner_text()
        assert page.evaluate("window.hacked") is None
        page.set_viewport_size({"width": 390, "height": 800})
        page.wait_for_function("document.querySelector('.chart svg').viewBox.baseVal.width < 390")
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        assert (errors, [url for url in requests if not url.startswith("data:")]) == ([], [page.url])


def test_formulas_stay_text_in_csv_files(measured):
    for path in measured.rglob("*.csv"):
        cells = {cell for row in csv.reader(path.read_text().splitlines()) for cell in row}
        assert f"'{HOSTILE}" in cells and HOSTILE not in cells


def test_a_committed_report_is_redrawn_from_its_config(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    assert cli("report", "configs/experiments/classification.yaml", "-o", tmp_path).status == 0
    for ours, theirs in zip(comparisons(tmp_path), comparisons(ROOT / "reports" / "classification"), strict=True):
        assert (ours["test"], ours["bd_rate"]) == (theirs["test"], pytest.approx(theirs["bd_rate"]))
        assert (ours["interval"] or []) == pytest.approx(theirs["interval"] or [], rel=0.05)
    for path in (ROOT / "reports" / "classification").rglob("*.svg"):
        assert (tmp_path / "figures" / path.name).exists()
    table, headline = tmp_path / "results.csv", comparisons(tmp_path)[0]
    answer = json.loads(cli("bdrate", table, table, "--anchor", "vvc", "--test", "vcm", "--json").out)
    assert headline["interval"][0] < answer["bd_rate"] == pytest.approx(headline["bd_rate"])


def test_report_reproduces_the_evaluation(cli, measured, tmp_path):
    assert cli("report", measured, "-o", tmp_path).status == 0
    assert (tmp_path / "summary.json").read_text() == (measured / "summary.json").read_text()


def test_mpeg_summaries_export_and_import(cli, measured, tmp_path):
    exported = measured / "mpeg" / "detection-vvc-faster.csv"
    assert exported.read_text().startswith("Dataset,qp,avg_bpp,end_accuracy,")
    run = cli("report", measured, exported, "--anchor", exported.stem, "-o", tmp_path)
    assert "was imported" in run.out and "the rate is 100% of that of detection-vvc-faster" in run.out
    itself = next(one for one in comparisons(tmp_path) if one["test"] == QUICK_VVC)
    assert (itself["bd_rate"], itself["interval"]) == (pytest.approx(0), None)


def test_runs_join_only_on_the_same_images(measured, photos, tmp_path):
    settings = {
        "task": "detection",
        "codecs": "jpeg:scale=50,quality=30",
        "include": measured,
        "workers": 1,
        "progress": False,
    }
    joined = vcm.evaluate(data=measured.parent / HOSTILE, output=tmp_path / "same", **settings)
    assert [curve.name for curve in joined.curves] == ["jpeg", "vcm", "vvc"]
    with pytest.raises(vcm.VcmError, match="other images"):
        vcm.evaluate(data=photos, output=tmp_path / "other", **settings)


@pytest.mark.parametrize("name", ["", "results.json"])
def test_an_evaluation_does_not_overwrite_the_results_that_it_includes(measured, tmp_path, name):
    earlier = shutil.copytree(measured, tmp_path / "earlier")
    with pytest.raises(vcm.UsageError, match="overwrite"):
        vcm.evaluate(
            task="detection", data=measured.parent / HOSTILE, codecs="jpeg", include=earlier / name, output=earlier
        )
    assert [curve.name for curve in vcm.Results.load(earlier).curves] == ["vcm", "vvc"]


def test_only_the_anchor_shows_its_unscaled_curve(measured):
    results = vcm.Results.load(measured)
    results.curves.append(results.curves[1].model_copy(update={"spec": "rival", "name": "rival"}))
    for anchor, expected in ((None, [0, 2, 0, 0]), ("rival", [0, 0, 2, 0])):
        chart = make_section(results, ReportOptions(anchor=anchor, resamples=0)).charts[0]
        assert [len(series.unscaled) for series in chart.series] == expected


def test_results_of_a_newer_format_are_refused(cli, tmp_path):
    (tmp_path / "results.json").write_text('{"format": 99}')
    cli("report", tmp_path, "-o", tmp_path / "out").refused(1, "results.json", "format 99")
