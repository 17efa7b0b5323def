"""One contract for every registered network. Zoo networks have seeded random weights."""

import pickle
from importlib.util import find_spec

import numpy as np
import pytest
import timm
import torch
from hypothesis import given
from hypothesis import strategies as st
from pycocotools import mask as coco_mask

import vcm
from support import photo
from tasks.random_networks import settle_statistics
from vcm.codec.layers.features.network import FeatureDesign, FeatureNetwork, FeatureSizes, grid
from vcm.core.options import parse_spec
from vcm.core.registry import make_network, names
from vcm.core.tensors import to_batch
from vcm.data.images import size_of
from vcm.training.optimiser import Optimiser
from vcm_tasks.masks import paste_mask
from vcm_tasks.yolox import WEIGHTS, head_rows
from vcm_tasks.zoo_weights import read_state

IMAGE = photo("chelsea.png", 120)
DETECTRON2 = [
    "detectron2:COCO-Detection/faster_rcnn_X_101_32x8d_FPN_3x,weights=random,size=64,score=0.01",
    "detectron2:COCO-InstanceSegmentation/mask_rcnn_R_50_FPN_3x,weights=random,size=64,split=backbone,score=0.01",
    "detectron2:COCO-Keypoints/keypoint_rcnn_R_50_FPN_3x,weights=random,size=64",
]
SPECS = [
    "dinov2:weights=random",
    "yolox-nano:split=first",
    "yolox-nano",
    "yolox-nano:split=backbone",
    "yolox-nano-mask",
    "efficientnet-lite0",
    "timm:resnet18,weights=random,size=64",
    "timm:test_vit,weights=random",
    "timm:test_convnext,weights=random,split=stages.1",
    "torchvision:resnet18,weights=random,size=64,split=layer2",
    "torchvision:maskrcnn_resnet50_fpn,weights=random,size=64",
    "torchvision:keypointrcnn_resnet50_fpn,weights=random,size=64",
    "torchvision:fcos_resnet50_fpn,weights=random,size=64,split=backbone",
    "torchvision:lraspp_mobilenet_v3_large,weights=random,size=64",
    *DETECTRON2,
]


@pytest.fixture(scope="module", params=SPECS)
def named(request):
    name = parse_spec(request.param)[0]
    if name == "detectron2" and find_spec(name) is None:
        pytest.skip("needs detectron2")
    network = make_network(request.param)
    if "random" in request.param and network.task != "classification" and network.task != "retrieval":
        settle_statistics(network, IMAGE)
    return name, network


def test_every_registered_network_is_covered():
    assert {parse_spec(spec)[0] for spec in SPECS} == set(names("network")) - {"onnx", "hf"}  # Tested apart.


def onnx_outputs(batch):
    import onnx
    from onnx.reference import ReferenceEvaluator

    return torch.from_numpy(
        ReferenceEvaluator(onnx.load_from_string(WEIGHTS.load())).run(None, {"images": batch.numpy()})[0]
    )


def test_tail_of_front_is_the_librarys_own_forward_pass(named):
    name, network = named
    batch, size = network.preprocess(IMAGE), size_of(IMAGE)
    assert batch.shape[2:] == network.input_size(size)[::-1]
    features = network.front(batch)
    for key, shape in network.feature_shapes.items():
        assert features[key].shape[1:] == (shape.channels, *grid(network.input_size(size), shape.stride))
    if name.startswith("yolox"):
        batch = batch[:, :, :64, :96].contiguous()
        rows = head_rows(network.tail(network.front(batch)))
        assert torch.allclose(torch.cat([rows[..., :4], rows[..., 4:].sigmoid()], 2), onnx_outputs(batch), atol=2e-3)
    elif network.task == "classification":
        assert torch.allclose(network.tail(features)["logits"], network.module(batch), atol=1e-4)
    elif network.task == "retrieval":
        theirs = network.module(torch.nn.functional.interpolate(batch, 224, mode="bicubic", antialias=True))
        assert torch.allclose(network.tail(features)["embedding"], theirs / theirs.norm(), atol=1e-4)
    elif network.task == "semantic":
        logits = torch.nn.functional.interpolate(network.tail(features)["logits"], batch.shape[2:], mode="bilinear")
        assert torch.allclose(logits, network.module(batch)["out"], atol=1e-4)
    else:
        corners, scores, keypoints = own_detections(name, network)
        ours = network.predict(IMAGE, size)
        assert len(ours) == len(scores) > 0
        assert [found.score for found in ours] == pytest.approx(scores.tolist(), abs=1e-3)
        assert ours[0].bbox[:2] == pytest.approx(corners[0, :2].tolist(), abs=0.1)
        if network.task == "pose":
            assert np.allclose(np.reshape(ours[0].keypoints, (17, 3))[:, :2], keypoints[0, :, :2], atol=0.51)


def own_detections(name, network):
    if name == "torchvision":
        (found,) = network.module([to_batch(IMAGE)[0] / 255])
        named = torch.tensor([label in network.categories for label in found["labels"].tolist()])
        return found["boxes"][named], found["scores"][named], found.get("keypoints")
    from detectron2.data.transforms import ResizeShortestEdge

    resized = ResizeShortestEdge(64, 106).get_transform(IMAGE).apply_image(IMAGE[..., ::-1])
    (found,) = network.module([{"image": to_batch(resized)[0], "height": IMAGE.shape[0], "width": IMAGE.shape[1]}])
    fields = found["instances"].get_fields()
    return fields["pred_boxes"].tensor, fields["scores"], fields.get("pred_keypoints")


@pytest.mark.skipif(find_spec("detectron2") is None, reason="needs detectron2")
def test_detectron2_keeps_the_threshold_of_mpegs_conditions():
    network = make_network("detectron2:COCO-Detection/faster_rcnn_R_50_FPN_3x,weights=random,size=64")
    assert network.module.roi_heads.box_predictor.test_score_thresh == 0.05


def test_a_few_training_steps_lower_the_loss(named):
    _, network = named
    torch.manual_seed(0)
    size, features = network.input_size(size_of(IMAGE)), network.front(network.preprocess(IMAGE))
    sizes = FeatureSizes(
        stride=16, channels=8, encoder_width=16, encoder_blocks=1, decoder_width=16, decoder_blocks=1, prior_width=16
    )
    layer = FeatureNetwork(FeatureDesign(network="", features=dict(network.feature_shapes), sizes=sizes))
    layer.stacking.standardise([features], size)
    optimiser, teacher, losses = Optimiser(layer, 2e-4), network.tail(features), []
    for _ in range(6):
        torch.manual_seed(0)
        decoded = layer.synthesise(layer.analyse(features, size, 3), size, 3)
        losses.append(network.distillation_loss(network.tail(decoded), teacher).sum())
        losses[-1].backward()
        optimiser.step(0.1)
    assert losses[-1] < losses[0]


def test_local_weights_load_and_missing_ones_say_how_to_get_them(tmp_path):
    model = timm.create_model("test_resnet", num_classes=2).eval()
    torch.save({"state_dict": model.state_dict()}, tmp_path / "own.pth")
    (tmp_path / "classes.txt").write_text("good\nbad\n")
    network = make_network(f"timm:test_resnet,weights={tmp_path / 'own.pth'},classes={tmp_path / 'classes.txt'}")
    assert network.predict(IMAGE, size_of(IMAGE))[0].label == ["good", "bad"][model(network.preprocess(IMAGE)).argmax()]
    with pytest.raises(vcm.VcmError, match="weights=FILE"):
        make_network("timm:test_resnet")
    with pytest.raises(vcm.UsageError, match="other tensors cross"):
        make_network("timm:resnet18,weights=random,size=64,split=layer2.0.conv1")


def test_pickles_may_hold_arrays_and_nothing_else(tmp_path):
    (tmp_path / "good.pkl").write_bytes(pickle.dumps({"model": {"w": np.ones(3, np.float32)}, "__author__": "x"}, 2))
    (tmp_path / "bad.pkl").write_bytes(pickle.dumps({"model": len}))
    assert read_state(tmp_path / "good.pkl")["w"].tolist() == [1, 1, 1]
    with pytest.raises(vcm.VcmError, match=r"bad\.pkl.*builtins\.len"):
        read_state(tmp_path / "bad.pkl")


@given(st.integers(0, 999), st.integers(-8, 20), st.integers(-8, 12), st.integers(1, 30), st.integers(1, 30))
def test_pasted_masks_equal_plain_resizing(seed, left, top, width, height):
    logits = torch.randn(8, 8, generator=torch.Generator().manual_seed(seed))
    canvas = torch.full((90, 90), -1.0)
    canvas[8 + top :, 8 + left :][:height, :width] = torch.nn.functional.interpolate(
        logits[None, None], (height, width), mode="bilinear"
    )
    pasted = coco_mask.decode(paste_mask(logits, [left, top, left + width, top + height], vcm.Size(20, 12)))
    assert (pasted == (canvas[8:20, 8:28] > 0).numpy()).all()


def test_class_names_must_fit_the_hubs_weights(tmp_path, monkeypatch):
    create = timm.create_model
    monkeypatch.setattr(timm, "create_model", lambda name, pretrained: create(name))
    (tmp_path / "classes.txt").write_text("good\nbad\n")
    with pytest.raises(vcm.UsageError, match="names 2 classes, but these weights give 1000"):
        make_network(f"timm:test_resnet,classes={tmp_path / 'classes.txt'}")
