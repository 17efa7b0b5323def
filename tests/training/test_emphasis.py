import numpy as np
import pytest
import torch

import vcm
from support import photo
from vcm.core.losses import feature_error
from vcm.data.images import write_image
from vcm.training.emphasis import Emphasis, EmphasisSettings
from vcm.training.photos import Crop


@pytest.mark.parametrize("mirrored", [False, True])
def test_objects_weigh_more_than_the_background(tmp_path, mirrored):
    image = np.full((400, 400, 3), 120, np.uint8)
    image[200:, :200] = photo("astronaut.png", 200)
    write_image(tmp_path / "a.png", image)
    emphasis = Emphasis(EmphasisSettings(detector="yolox-nano", background=0.25), "cpu")
    weights = emphasis.weights(tmp_path / "a.png", Crop(0, 0, 400, 100, mirrored))[0, 0]
    weights = weights.flip(1) if mirrored else weights
    assert weights[75, 20] > 1
    assert (weights[:40] == 0.25).all() and (weights[:, 60:] == 0.25).all()


def test_the_emphasis_needs_a_detector():
    with pytest.raises(vcm.VcmError, match="not a detector"):
        Emphasis(EmphasisSettings(detector="efficientnet-lite0"), "cpu")


def test_weights_scale_the_errors_where_they_lie():
    wanted = {"a": torch.randn(1, 4, 8, 8, generator=torch.Generator().manual_seed(0))}
    spoilt, weights = {"a": wanted["a"].clone()}, torch.ones(1, 1, 32, 32)
    spoilt["a"][..., :2] += 1
    weights[..., :16] = 0.25
    plain = feature_error(spoilt, wanted)
    assert feature_error(spoilt, wanted, weights) == pytest.approx(0.25 * plain, rel=1e-4)
    assert feature_error(spoilt, wanted, weights.flip(3)) == pytest.approx(plain, rel=1e-4)
