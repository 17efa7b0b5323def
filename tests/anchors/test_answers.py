import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from pycocotools import mask as coco_mask

import vcm
from vcm.core.registry import make_codec, make_network
from vcm.core.types import Prediction, Size
from vcm.data.images import size_of
from vcm.data.masks import encode_mask
from vcm_anchors.answer_format import PRECISIONS, AnswerFormat
from vcm_anchors.answer_masks import decode_grids, encode_grids
from vcm_anchors.digits import DigitReader, DigitWriter, length_prefixed, split_prefixed

NAMES = {number: f"class {number}" for number in (1, 5, 90)}
precisions = st.sampled_from(list(PRECISIONS))


@given(st.lists(st.tuples(st.integers(0, 10**6), st.integers(1, 999)), max_size=30))
def test_digits_come_back(pairs):
    writer = DigitWriter()
    for value, base in pairs:
        writer.put_number(value)
        writer.put(value % base, base)
    data, rest = split_prefixed(memoryview(length_prefixed(writer.to_bytes()) + b"rest"))
    reader = DigitReader(bytes(data))
    assert [(reader.get_number(), reader.get(base)) for _, base in pairs] == [(v, v % base) for v, base in pairs]
    assert rest == b"rest"


@given(st.tuples(st.integers(1, 4), st.integers(1, 9)).flatmap(lambda n: arrays(bool, (n[0], n[1], n[1]))))
def test_mask_grids_come_back(grids):
    assert (decode_grids(encode_grids(grids), *grids.shape[:2]) == grids).all()


@st.composite
def scenes(draw):
    size, found = Size(draw(st.integers(1, 65535)), draw(st.integers(1, 4000))), []
    for score in sorted(draw(st.lists(st.floats(0, 1), max_size=8)), reverse=True):
        extent = [draw(st.floats(1, side)) for side in size]
        corner = [draw(st.floats(0, side - length)) for side, length in zip(size, extent, strict=True)]
        category = draw(st.sampled_from(list(NAMES)))
        found.append(Prediction(category, NAMES[category], score, [*corner, *extent]))
    return size, found


@given(scenes(), precisions)
def test_boxes_of_any_size_come_back_in_order_and_in_place(scene, precision):
    (size, found), settings = scene, PRECISIONS[precision]
    kept = [one for one in found if one.score >= settings.least_score]
    back = AnswerFormat("detection", NAMES).read(AnswerFormat("detection", NAMES).write(found, size, precision))
    assert [one.label for one in back] == [one.label for one in kept]
    for ours, theirs in zip(back, kept, strict=True):
        assert abs(ours.score - theirs.score) <= 1 / settings.score_levels
        assert coco_mask.iou(np.array([ours.bbox]), np.array([theirs.bbox]), [0])[0, 0] > 1 - 1.7 / settings.steps


def test_a_class_of_a_thousand_takes_two_bytes():
    answers = AnswerFormat("classification", {number: str(number) for number in range(1000)})
    found = [Prediction(number, "", 0.5 - rank / 10) for rank, number in enumerate((999, 0, 7, 3, 998))]
    for count, length in ((1, 2), (5, 7)):
        data = answers.write(found, Size(9, 9), count)
        assert (len(data), [one.category_id for one in answers.read(data)]) == (length, [999, 0, 7, 3, 998][:count])


@pytest.mark.parametrize("task", ["segmentation", "semantic"])
def test_masks_gain_with_precision(task):
    y, x = np.mgrid[:200, :300]
    masks = [(x - 90) ** 2 + (y - 120) ** 2 < 3000, (x + y > 380) & (x - y < 140)]
    found = [Prediction(5, "", 0.9, [0, 0, 1, 1], encode_mask(mask)) for mask in masks]
    answers, measured = AnswerFormat(task, NAMES), []
    for precision in (1, 6):
        data = answers.write(found, Size(300, 200), precision)
        overlaps = coco_mask.iou(*([one.segmentation for one in side] for side in (answers.read(data), found)), [0, 0])
        measured.append((len(data), overlaps.diagonal().min()))
    assert measured[0][0] < measured[1][0] / 2 and 0.7 < measured[0][1] < measured[1][1] > 0.96
    assert answers.read(answers.write([], Size(300, 200), 6)) == []


def test_as_a_codec_it_runs_the_network_and_decodes_from_the_bytes_alone(astronaut):
    network, camera, server = make_network("yolox-nano"), make_codec("answers"), make_codec("answers")
    for codec in (camera, server):
        codec.prepare("detection", network)
    data, best = camera.encode(astronaut, {"precision": 3}), network.predict(astronaut, size_of(astronaut))[0]
    assert len(data) < 30 and server.decode(data)[0].label == "person"
    assert server.decode(data)[0].bbox == pytest.approx(best.bbox, abs=16)
    with pytest.raises(vcm.UsageError, match="picture"):
        camera.prepare("picture", None)
