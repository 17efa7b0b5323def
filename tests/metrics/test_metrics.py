import copy
import csv
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from pycocotools import mask as coco_mask
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from support import SHARED, needs_shared, synthetic
from vcm.core.errors import VcmError
from vcm.core.types import Prediction, Size
from vcm.data.dataset import Instance, Item
from vcm.data.labels.formats import open_dataset
from vcm.data.masks import encode_mask
from vcm.metrics.classes import MeanOverlap, PixelAgreement, TopAccuracy
from vcm.metrics.metric import join_tallies
from vcm.metrics.picture import Fidelity
from vcm.metrics.precision import Agreement, CocoPrecision, KeypointPrecision, LvisPrecision, OpenImagesPrecision


def scores(metric, cases, weights=None):
    tally = join_tallies([metric.tally(*case) for case in cases])
    weights = np.ones(len(cases)) if weights is None else np.array(weights, float)
    return {name: value[0] for name, value in metric.score(tally, weights[None]).items()}


def box_mask(box):
    rle = coco_mask.frPyObjects(np.array([box], float), 100, 100)[0]
    return encode_mask(coco_mask.decode(rle))


def random_cases(seed):
    random, cases = np.random.default_rng(seed), []
    for _ in range(12):
        boxes = random.uniform(10, 45, (random.integers(0, 6), 4))
        truths = [
            Instance(int(random.integers(1, 4)), box.tolist(), 50.0, random.random() < 0.15, box_mask(box))
            for box in boxes
        ]
        guesses = [
            (one.category, one.bbox + random.normal(0, 2, 4)) for one in truths for _ in range(random.integers(3))
        ]
        guesses += [(int(random.integers(1, 5)), random.uniform(10, 45, 4)) for _ in range(3)]
        found = [Prediction(category, "", random.random(), box.tolist(), box_mask(box)) for category, box in guesses]
        cases.append((Item("", None, Size(100, 100), instances=truths), found))
    return cases


def random_poses(seed):
    """Some people have no labelled point, and some images more guesses than the twenty that count."""
    random, cases = np.random.default_rng(seed), []
    for item, _ in random_cases(seed):
        truths, found = [], []
        for one in item.instances:
            points = np.c_[one.bbox[:2] + random.random((17, 2)) * one.bbox[2:], random.integers(3, size=17)]
            labelled = points.ravel().tolist() if random.random() < 0.8 else None
            truths.append(replace(one, category=1, area=600.0, keypoints=labelled))
            for _ in range(random.integers(15)):
                guess = points + random.normal(0, random.uniform(0.5, 6), points.shape)
                found.append(Prediction(1, "", random.random(), one.bbox, keypoints=guess.ravel().tolist()))
        cases.append((replace(item, instances=truths), found))
    return cases


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["bbox", "segm", "keypoints"])
def test_coco_precision_equals_pycocotools(seed, kind):
    cases, truth = (random_poses if kind == "keypoints" else random_cases)(seed), COCO()
    records = [
        {
            "image_id": number,
            "category_id": one.category,
            "bbox": one.bbox,
            "area": one.area,
            "iscrowd": int(one.crowd),
            "segmentation": one.segmentation,
            "keypoints": one.keypoints or [0] * 51,
            "num_keypoints": np.count_nonzero((one.keypoints or [])[2::3]),
        }
        for number, (item, _) in enumerate(cases)
        for one in item.instances
    ]
    truth.dataset = {
        "info": {},
        "images": [{"id": number, "width": 100, "height": 100} for number in range(len(cases))],
        "annotations": [{"id": number, **record} for number, record in enumerate(records, 1)],
        "categories": [{"id": number} for number in range(1, 5)],
    }
    truth.createIndex()
    rows = [
        {"image_id": number, **copy.deepcopy(one.to_row())} for number, (_, found) in enumerate(cases) for one in found
    ]
    reference = COCOeval(truth, truth.loadRes(rows), kind)
    reference.evaluate()
    reference.accumulate()
    reference.summarize()
    ours = scores(KeypointPrecision() if kind == "keypoints" else CocoPrecision(kind == "segm"), cases)
    assert [ours["map"], ours["map50"]] == pytest.approx(100 * reference.stats[:2], abs=1e-9)
    assert 0 < ours["map"] < 100


def test_other_skeletons_share_one_tolerance_and_must_match_the_network():
    item = Item("", None, Size(99, 99), instances=[Instance(1, [0, 0, 9, 9], 100.0, keypoints=[0, 0, 2, 9, 9, 2])])
    # A similarity of exp(-6^2 / (2 * 100 * (2 / 2)^2)) = 0.835 passes seven of the ten thresholds.
    found = [Prediction(1, "", 1.0, [0, 0, 9, 9], keypoints=[6, 0, 1, 15, 9, 1])]
    assert scores(KeypointPrecision(), [(item, found)]) == pytest.approx({"map": 70, "map50": 100})
    with pytest.raises(VcmError, match="labels have 2 keypoints an object, but the network gives 17"):
        KeypointPrecision().tally(item, [replace(found[0], keypoints=[0] * 51)])


@pytest.mark.parametrize(
    "metric", [CocoPrecision(False), Agreement(CocoPrecision(False)), *map(OpenImagesPrecision, (False, True))]
)
def test_weights_equal_repeating_images(metric):
    cases, weights = random_cases(5), [0, 2, 1, 3, 0, 1, 1, 0, 2, 1, 0, 1]
    repeated = [case for case, count in zip(cases, weights, strict=True) for _ in range(count)]
    assert scores(metric, cases, weights) == pytest.approx(scores(metric, repeated))


def test_the_classes_scores_average_to_the_whole():
    metric, cases = CocoPrecision(False), random_cases(1)
    rows = metric.by_class(join_tallies([metric.tally(*case) for case in cases]))
    assert np.mean([score for _, score in rows.values()]) == pytest.approx(scores(metric, cases)["map"])
    assert sum(count for count, _ in rows.values()) == sum(not x.crowd for item, _ in cases for x in item.instances)


def test_lvis_counts_a_false_detection_only_where_its_class_was_fully_checked():
    box, elsewhere = [0, 0, 9, 9], [50, 50, 9, 9]
    labelled = Item("", None, Size(99, 99), instances=[Instance(1, box, 81)], verified=frozenset({1}))
    right, wrong = Prediction(1, "", 0.5, box), Prediction(1, "", 0.9, elsewhere)
    unchecked, negative = (replace(labelled, instances=[], verified=frozenset(own)) for own in ((), (1,)))
    sets = [
        [(labelled, [right]), (unchecked, [wrong])],
        [(labelled, [right]), (negative, [wrong])],
        [(replace(labelled, not_exhaustive=frozenset({1})), [wrong, right])],
        [(labelled, [wrong, right])],
        [(labelled, [replace(wrong, category_id=2)] * 300 + [right])],
    ]
    assert [scores(LvisPrecision(False), cases)["map"] for cases in sets] == pytest.approx([100, 50, 100, 50, 0])


def test_in_agreement_a_rare_class_weighs_as_its_objects_do():
    truths = [Instance(1 + (x == 9), [10 * x, 0, 9, 9], 81) for x in range(10)]
    case = Item("", None, Size(99, 99), instances=truths), [Prediction(1, "", 0.9, one.bbox) for one in truths[:9]]
    assert scores(CocoPrecision(False), [case])["map"] == pytest.approx(50)
    assert scores(Agreement(CocoPrecision(False)), [case]) == pytest.approx({"agreement": 90, "agreement50": 90})


def test_one_class_everywhere_is_chance_and_agrees_by_its_share_of_pixels(tmp_path):
    Image.fromarray(np.array([[0, 0, 0, 1]], np.uint8)).save(tmp_path / "map.png")
    case = (
        Item("", None, Size(4, 1), label_map=tmp_path / "map.png"),
        [Prediction(0, "", 1, None, encode_mask(np.ones((1, 4), bool)))],
    )
    metric = MeanOverlap({0: 0, 1: 1})
    assert metric.chance(join_tallies([metric.tally(*case)])) == scores(metric, [case])["miou"] == 37.5
    assert scores(PixelAgreement({0: 0, 1: 1}), [case]) == {"agreement": 75}


def test_no_detections_score_zero():
    assert scores(CocoPrecision(False), [(item, []) for item, _ in random_cases(0)]) == {"map": 0, "map50": 0}


def challenge_map(truths, checked, guesses):
    """The Open Images Challenge metric the slow way: every detection of a class in one ranked list."""

    def area(box):
        return max(0, box[2] - box[0]) * max(0, box[3] - box[1])

    precisions = []
    for label in {label for _, label in truths}:
        taken, outcomes = set(), []
        for _, image, box in sorted(guesses[label], reverse=True):
            if (image, label) not in checked:
                continue
            outcome = False
            for wants_group in (False, True):
                overlaps = []
                for number, (other, group) in enumerate(truths.get((image, label), [])):
                    shared = area([*np.maximum(box[:2], other[:2]), *np.minimum(box[2:], other[2:])])
                    if group == wants_group:
                        overlaps.append((shared / (area(box) if group else area(box) + area(other) - shared), -number))
                overlap, number = max(overlaps, default=(0, 0))
                if overlap >= 0.5 and (wants_group or (image, number) not in taken):
                    outcome = None if (image, number) in taken else True
                    taken.add((image, number))
                    break
            outcomes += [] if outcome is None else [outcome]
        precision = np.cumsum(outcomes) / np.arange(1, len(outcomes) + 1)
        count = sum(len(boxes) for (_, name), boxes in truths.items() if name == label)
        precisions.append(sum(precision[rank:].max() for rank in np.flatnonzero(outcomes)) / count)
    return 100 * np.mean(precisions)


def synthetic_guesses(dataset, seed=0):
    random, cases = np.random.default_rng(seed), []
    for item in dataset.items:
        near = [
            (one.category, one.bbox * random.uniform(0.7, 1.2, 4))
            for one in item.instances
            for _ in range(random.integers(3))
        ]
        others = [*sorted(item.verified), int(random.integers(len(dataset.categories)))]
        guesses = near + [(category, random.uniform(0.05, 0.5, 4)) for category in others]
        cases.append((item, [Prediction(category, "", random.random(), box.tolist()) for category, box in guesses]))
    return cases


@needs_shared
def test_open_images_precision_equals_an_independent_one_on_mpegs_labels(tmp_path):
    folder = SHARED / "mpeg-labels"
    for name in (folder / "detection_validation_input_5k.lst").read_text().split():
        (tmp_path / name).touch()
    dataset = open_dataset(folder / "detection_validation_5k_bbox.csv", "detection", images=tmp_path)
    cases, truths, guesses = synthetic_guesses(dataset), defaultdict(list), defaultdict(list)
    for row in csv.DictReader((folder / "detection_validation_5k_bbox.csv").read_text().splitlines()):
        box = [float(row[key]) for key in ("XMin", "YMin", "XMax", "YMax")]
        truths[row["ImageID"], row["LabelName"]].append((box, row["IsGroupOf"] == "1"))
    labels = csv.DictReader((folder / "detection_validation_labels_5k.csv").read_text().splitlines())
    checked = {(row["ImageID"], row["LabelName"]) for row in labels} | set(truths)
    for item, found in cases:
        for one in found:
            x, y, width, height = one.bbox
            guesses[dataset.categories[one.category_id]].append(
                (one.score, item.path.stem, [x, y, x + width, y + height])
            )
    assert len(cases) == 5000
    assert scores(OpenImagesPrecision(False), cases)["map50"] == pytest.approx(
        challenge_map(truths, checked, guesses), abs=1e-6
    )


def test_in_open_images_segmentation_a_box_without_a_mask_is_ignored():
    masked, bare = [10, 10, 20, 20], [50, 50, 20, 20]
    item = Item("", None, instances=[Instance(1, masked, 1, False, box_mask(masked)), Instance(1, bare, 1)])
    found = [
        Prediction(1, "", score, box, box_mask(box))
        for score, box in ((0.9, bare), (0.8, [70, 5, 9, 9]), (0.7, masked))
    ]
    assert scores(OpenImagesPrecision(True), [(item, found)]) == {"map50": 50}


def test_top_accuracy():
    ranked = [Prediction(category, "", 0.1) for category in (4, 5, 6, 7, 8)]
    assert scores(TopAccuracy(), [(Item("", None, category=c), ranked) for c in (4, 8, 9, 9)]) == {
        "top1": 25,
        "top5": 50,
    }


def test_mean_overlap_ignores_void(tmp_path):
    Image.fromarray(np.array([[0, 0, 1, 1, 255]], np.uint8)).save(tmp_path / "map.png")
    found = [Prediction(c, "", 1, None, encode_mask(np.array([[0, 1, 1, 1, 1]]) == c)) for c in (0, 1)]
    item = Item("", None, Size(5, 1), label_map=tmp_path / "map.png")
    assert scores(MeanOverlap({0: 0, 1: 1}), [(item, found)])["miou"] == pytest.approx(100 * (1 / 2 + 2 / 3) / 2)


def test_fidelity_is_the_mean_over_images():
    image = synthetic(170, 170).clip(20, 200)
    ours = scores(Fidelity(), [(image, image + 1), (image[:9], image[:9] + 10)])
    assert ours["psnr"] == pytest.approx(20 * np.log10(255) - 10)
    assert 0.999 < ours["ms_ssim"] < 1


def test_blocks_lower_psnr_b_and_noise_lowers_ssim(astronaut):
    from vcm.metrics.picture import Fidelity

    offsets = np.random.default_rng(0).integers(-12, 13, (32, 32, 1)).repeat(8, 0).repeat(8, 1)
    scattered = np.random.default_rng(0).permutation(offsets.ravel()).reshape(offsets.shape)
    blocky, noisy = (
        Fidelity().tally(astronaut, (astronaut + one).clip(0, 255).astype(np.uint8)) for one in (offsets, scattered)
    )
    assert blocky["picture.psnr"] == pytest.approx(noisy["picture.psnr"], abs=0.2)
    assert blocky["picture.psnr_b"] < noisy["picture.psnr_b"] - 1 and blocky["picture.ssim"] > noisy["picture.ssim"]


def test_lpips_says_what_it_could_not_fetch(monkeypatch):
    from vcm.metrics import lpips

    monkeypatch.setattr(lpips, "BACKBONE", "timm/none")
    with pytest.raises(VcmError, match="LPIPS needs timm/none"):
        lpips.load_lpips()


def test_lpips_is_turned_so_that_higher_is_better(astronaut, from_hub):
    from vcm.metrics.lpips import BACKBONE
    from vcm.metrics.picture import Fidelity

    from_hub(BACKBONE, "model.safetensors")
    metric = Fidelity(perceptual=True)
    slight, heavy = (metric.tally(astronaut, astronaut // step * step)["picture.lpips"] for step in (4, 64))
    assert slight > heavy + 3
