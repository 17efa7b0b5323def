"""Finding the features of networks that say nothing of them."""

import pytest
import torch

import vcm
from vcm.core.registry import make_network
from vcm.core.tracing import TracedTeacher


def strides(spec, whole=False, layers=()):
    teacher = TracedTeacher(make_network(spec).traceable(), "cpu", layers, whole)
    side = teacher.fixed_size.width if teacher.fixed_size else 128
    crops = torch.rand(2, 3, 128, 128).mul(255).requires_grad_()
    features = teacher.features(crops)
    sum(maps.square().mean() for maps in features.values()).backward()
    assert crops.grad.any() and crops.grad.isfinite().all()
    return [round(side / maps.shape[2]) for maps in features.values()]


def test_a_detector_gives_its_backbone_its_neck_and_its_head():
    assert strides("yolox-nano") == [8, 16, 32, 16, 8, 16, 32, 8, 16, 32]


@pytest.mark.parametrize(
    ("spec", "found"),
    [
        ("timm:vit_tiny_patch16_224", {16}),
        ("timm:swin_tiny_patch4_window7_224", {8, 16, 32}),
        ("torchvision:mobilenet_v3_small", {8, 16, 32}),
    ],
)
def test_classifiers_of_other_kinds(spec, found):
    assert set(strides(f"{spec},weights=random", whole=True)) == found


def test_layers_can_be_named():
    assert strides("timm:resnet18,weights=random", layers=["layer2.0.conv1", "layer4.1.conv1"]) == [4, 32]
    with pytest.raises(vcm.UsageError, match=r"did you mean 'layer2\.0\.conv1'"):
        strides("timm:resnet18,weights=random", layers=["layer2.0.conv1x"])
