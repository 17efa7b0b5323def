import numpy as np
import pytest
import torch

import vcm
from support import photo
from vcm.codec.layers.features.blank import without_blank

SHAPE = (192, 256, 3)
NOISE = np.random.default_rng(0).normal(3, 2, SHAPE).clip(0).astype(np.uint8)


@pytest.mark.parametrize("quality", [1, 3])
@pytest.mark.parametrize("blank", [np.zeros(SHAPE, np.uint8), np.full(SHAPE, 255, np.uint8), NOISE])
def test_a_blank_image_is_cheap_and_holds_nothing(astronaut, blank, quality):
    data = vcm.encode(blank, "detection", quality=quality)
    assert len(data) < len(vcm.encode(astronaut[:192], "detection", quality=quality)) / 2
    assert not vcm.infer(data, "detection")


def test_a_fade_to_black_in_a_clip(astronaut):
    packets = list(vcm.encode_clip([astronaut[:192], *[np.zeros(SHAPE, np.uint8)] * 2], "detection"))
    scores = [
        max((one.score for one in found), default=0) for _, found in vcm.infer_clip(b"".join(packets), "detection")
    ]
    assert scores[0] > 0.5 and max(scores[1:]) < 0.1
    assert len(packets[3]) < len(packets[1]) / 4


def test_a_small_object_on_a_blank_ground_is_still_found():
    image = np.full((300, 416, 3), 200, np.uint8)
    image[200:296, 310:406] = photo("astronaut.png", 96)
    kept = without_blank(torch.ones(1, 1, 20, 26), image)[0, 0]
    assert kept[11:, 18:].all() and not kept[:9].any()
    best = vcm.infer(vcm.encode(image, "detection"), "detection")[0]
    assert best.label == "person" and best.score > 0.5


def test_other_images_keep_their_latent(astronaut):
    latent, half = torch.ones(1, 1, 26, 26), astronaut.copy()
    half[:, 64:] = 0
    assert all(without_blank(latent, image) is latent for image in (astronaut, astronaut // 12, half))
