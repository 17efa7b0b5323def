"""What a report says of curves whose truth is known: the opening answer, labels, and which BD-rates it gives."""

import json

import numpy as np
import pytest

import vcm
from support import ROOT
from vcm.metrics.bdrate import rise_noise
from vcm.metrics.metric import join_tallies
from vcm.report.labels import curve_labels, network_labels
from vcm.report.options import ReportOptions
from vcm.report.results import Curve, DatasetRecord, Measurement, Results
from vcm.report.section import make_section


def curve(spec, lengths, hits):
    """`hits` has a row a point, and a column an image. Images differ in size, and have 1,000 pixels."""
    points = []
    for number, (length, row) in enumerate(zip(lengths, np.array(hits, np.uint8), strict=True)):
        sizes = length * (1 + 0.5 * np.resize([-1, 1], len(row)))
        columns = {"hit.top1": row, "hit.top5": row, "stream.bytes": sizes, "stream.pixels": np.full(len(row), 1000)}
        samples = join_tallies([{name: column[[n]] for name, column in columns.items()} for n in range(len(row))])
        metrics = {"top1": 100 * row.mean()}
        points.append(Measurement(point={"q": number}, bpp=sizes.mean() / 125, metrics=metrics, samples=samples))
    return Curve(spec=spec, name=spec.partition(":")[0], identity={"version": 1}, points=points)


def results_of(*curves, uncompressed=90):
    dataset = DatasetRecord(name="set", format="list", images=len(curves[0].points[0].samples["hit.top1"]), digest="")
    whole = Measurement(point={}, bpp=24, metrics={"top1": uncompressed})
    return Results(task="classification", metrics=["top1"], dataset=dataset, curves=list(curves), uncompressed=whole)


def rising(percents, images=100):
    return [np.arange(images) < percent * images / 100 for percent in percents]


def section(*curves, **options):
    return make_section(results_of(*curves), ReportOptions(**options))


ANCHOR = curve("vvc", [200, 400, 800, 1600], rising([50, 70, 86, 89]))


def test_the_answer_has_the_cheapest_point_within_each_loss():
    ours, answers = curve("vcm", [50, 100, 200, 400], rising([85, 88, 84, 88])), curve("answers", [2], rising([90]))
    verdict = section(ours, ANCHOR, answers, resamples=0).verdict
    table = [[one and one.bytes_per_image for one in target.cheapest.values()] for target in verdict.targets]
    assert table == [[None, 1600, 2], [100, 1600, 2], [50, 800, 2]]
    assert verdict.text == (
        "To stay within 1 point of uncompressed (90.0 Top-1), vvc needs 1,600 bytes an image (q=3), and vcm base does "
        "not get there. Running the whole network on the camera and sending its answers takes 2 bytes an image."
    )
    assert (
        "vcm base comes nearest, with 70.0 at 100 bytes"
        in section(curve("vcm", [50, 100], rising([60, 70]))).verdict.text
    )


def test_a_picture_report_opens_with_its_bd_rate_against_the_unscaled_curve():
    results = vcm.Results.load(ROOT / "anchors" / "results" / "picture")
    points = [point.model_copy(deep=True) for point in results.curves[0].points if point.point["scale"] == 100]
    for point in points:
        point.bpp, point.samples["stream.bytes"] = point.bpp * 1.25, point.samples["stream.bytes"] * 1.25
    results.curves.append(Curve(spec="wasteful", name="wasteful", identity={"version": 1}, points=points))
    verdict = make_section(results, ReportOptions(resamples=20)).verdict
    assert verdict.text == "Against vvc at equal RGB PSNR, wasteful needs 25% more bits."


def test_the_bootstrap_is_paired():
    """Against itself at twice the bytes a codec scores +100% in every resample; unpaired draws would scatter."""
    (comparison,) = section(curve("twin", [400, 800, 1600, 3200], rising([50, 70, 86, 89])), ANCHOR).comparisons
    assert (comparison.result.bd_rate, *comparison.interval) == pytest.approx([100] * 3)
    assert not comparison.is_draw


def test_a_curve_that_is_only_noise_gets_no_bd_rate(tmp_path):
    flat = curve("flat", [100, 200, 400, 800], [np.roll(row, 25 * n) for n, row in enumerate(rising([70, 72, 74, 76]))])
    assert vcm.bd_rate(ANCHOR.rate_points("top1"), flat.rate_points("top1")).bd_rate is not None
    results_of(flat, ANCHOR).save(tmp_path)
    page = vcm.write_report(tmp_path, tmp_path / "out").read_text()
    (comparison,) = json.loads((tmp_path / "out" / "summary.json").read_text())[0]["comparisons"]
    assert comparison["bd_rate"] is None and "noise" in comparison["reason"]
    assert "the data cannot tell" in page and 'class="bd-rate"' not in page


@pytest.mark.parametrize(
    ("percents", "images", "reason"), [([0, 50, 100], 2, "at least 4 images"), ([100, 100, 100], 8, "noise")]
)
def test_two_images_or_saturated_curves_get_no_bd_rate(percents, images, reason):
    curves = (curve(spec, [n, 2 * n, 4 * n], rising(percents, images)) for spec, n in (("a", 10), ("b", 30)))
    made = section(*curves)
    (comparison,) = made.comparisons
    assert "may be chance" in made.verdict.text and "within 5 points" in made.verdict.text
    assert comparison.result.bd_rate is None and reason in comparison.result.reason


def test_a_figure_that_cannot_be_checked_is_shown_as_rates_at_equal_accuracy():
    unchecked = section(curve("half", [100, 200, 400, 800], rising([50, 70, 86, 89])), ANCHOR, resamples=0)
    assert unchecked.comparisons[0].interval is None
    assert unchecked.without_bd_rate[0].endswith("At 69.5 Top-1 the rate is 50% of that of vvc.")


def test_noise_is_that_of_the_rise_and_not_of_the_level():
    points, shifts = [(1, 10), (2, 20), (4, 30)], np.array([[-3.0], [3.0]])
    assert rise_noise(points, shifts + np.array([10, 20, 30]), (10, 30)) == 0
    assert rise_noise(points, shifts * [0, 0, 1] + [10, 20, 30], (10, 25)) == pytest.approx(1.5)


@pytest.mark.parametrize(
    "expected",
    [
        {"vcm": "vcm base", "vcm:encoder=reports/weights/person.safetensors": "vcm base person"},
        {"vvc:preset=faster,q=1+2,ffmpeg=/bin/ffmpeg": "vvc faster", "vvc:filter=picture": "vvc filter=picture"},
        {"vvc:q=1": "vvc q=1", "vvc:q=2": "vvc q=2", "vvc": "vvc", "vvc [old]": "vvc [old]"},
        {"vtm:encoder=a/EncoderApp,cfg=a/intra.cfg": "vtm", "command:encode=a {input},decode=b,q=1": "command"},
        {"vcm:intra_period=120,frame_step=4": "vcm base intra_period=120 frame_step=4", "vcm:layer=base": "vcm base"},
        {"look:sharp": "look sharp", "look:sharp,decoder=plain": "look sharp decoder=plain"},
        {
            "vcm:view=64": "vcm base view=64",
            "vcm:view=64,regions=yolox-nano,classes=person": "vcm base regions=yolox-nano person",
        },
        {"vcm:model=a/x.safetensors": "vcm base x", "vcm:model=b/x.safetensors": "vcm base x (2)"},
    ],
)
def test_curves_have_short_labels_of_their_own(expected):
    assert curve_labels([curve(spec, [1], [[1]]) for spec in expected]) == expected


@pytest.mark.parametrize(
    ("report", "label"),
    [
        ("detection", "vcm features"),
        ("search", "vcm base + head"),
        ("any-detector", "vcm base"),
        ("picture", "vcm picture"),
    ],
)
def test_a_label_names_the_layer_that_the_spec_leaves_out(report, label):
    curves = vcm.Results.load(ROOT / "reports" / report).curves
    ours = [curve.model_copy(update={"spec": "vcm"}) for curve in curves if curve.name == "vcm"]
    assert {curve_labels([one])["vcm"] for one in ours} & {label, label.replace("features", "objects")}


def test_networks_have_short_labels():
    expected = {
        r"onnx:C:\models\yolov8s.onnx": "yolov8s",
        "hf:facebook/detr-resnet-50": "detr-resnet-50",
        "timm:resnet50": "timm resnet50",
        "torchvision:resnet50": "torchvision resnet50",
        "yolox-nano": "yolox-nano",
    }
    assert network_labels(list(expected)) == expected
