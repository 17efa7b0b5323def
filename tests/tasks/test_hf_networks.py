"""`hf:NAME` against Transformers' own pipelines: DETR with its real weights, and tiny models from folders."""

import numpy as np
import pytest
import torch
from PIL import Image
from pycocotools import mask as coco_mask

import vcm
from support import photo
from vcm.codec.layers.features.network import grid
from vcm.core.registry import make_network
from vcm.core.tensors import to_batch
from vcm.data.images import size_of
from vcm_tasks.zoo_weights import seeded

transformers = pytest.importorskip("transformers")

IMAGE = photo("chelsea.png", 150)
SIZE = size_of(IMAGE)
LABELS = {"id2label": {0: "cat", 1: "dog", 2: "bird"}}
VIT = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16, **LABELS}
SQUARE, SHORT_SIDE = {"height": 32, "width": 32}, {"shortest_edge": 64, "longest_edge": 128}


def tiny_detr_config():
    stages = [f"stage{number}" for number in range(1, 5)]
    backbone = transformers.ResNetConfig(embedding_size=8, hidden_sizes=[16] * 4, depths=[1] * 4, out_features=stages)
    layers = {"encoder_layers": 1, "decoder_layers": 1, "encoder_ffn_dim": 16, "decoder_ffn_dim": 16}
    return transformers.DetrConfig(backbone_config=backbone, d_model=32, num_queries=5, **layers, **LABELS)


def tiny(kind):
    """A model and its processor."""
    t = transformers
    if kind == "vit":
        return t.ViTForImageClassification(t.ViTConfig(image_size=32, **VIT)), t.ViTImageProcessor(size=SQUARE)
    if kind == "headless":
        return t.ViTModel(t.ViTConfig(image_size=32, **VIT)), t.ViTImageProcessor(size=SQUARE)
    if kind == "yolos":
        config = t.YolosConfig(image_size=[32, 32], num_detection_tokens=5, **VIT)
        return t.YolosForObjectDetection(config), t.YolosImageProcessor(size=SHORT_SIDE)
    if kind == "detr":
        return t.DetrForObjectDetection(tiny_detr_config()), t.DetrImageProcessor(size=SHORT_SIDE)
    if kind == "segformer":
        config = t.SegformerConfig(hidden_sizes=[8] * 4, depths=[1] * 4, num_attention_heads=[1] * 4, **LABELS)
        return t.SegformerForSemanticSegmentation(config), t.SegformerImageProcessor(size=SQUARE)
    detr = tiny_detr_config()
    config = t.MaskFormerConfig(
        backbone_config=detr.backbone_config, decoder_config=detr, fpn_feature_size=32, mask_feature_size=32, **LABELS
    )
    return t.MaskFormerForInstanceSegmentation(config), t.MaskFormerImageProcessor(size=SHORT_SIDE)


def saved(kind, folder):
    with seeded():
        model, processor = tiny(kind)
    model.eval().save_pretrained(folder)
    processor.save_pretrained(folder)
    return model, processor


def assert_same_objects(ours, theirs):
    assert len(ours) == len(theirs) > 0
    for found, own in zip(ours, sorted(theirs, key=lambda one: -one["score"]), strict=True):
        x, y, width, height = found.bbox
        assert (found.label, found.score) == (own["label"], pytest.approx(own["score"], abs=1e-3))
        assert [x, y, x + width, y + height] == pytest.approx(list(own["box"].values()), abs=1.02)  # Theirs are whole.


def run_pipeline(task, model, processor, **options):
    return transformers.pipeline(task, model, image_processor=processor)(Image.fromarray(IMAGE), **options)


def test_a_classifier_equals_its_pipeline(tmp_path):
    theirs = run_pipeline("image-classification", *saved("vit", tmp_path))
    network = make_network(f"hf:{tmp_path}")
    ours = network.predict(IMAGE, SIZE)
    assert [(one.label, one.score) for one in ours] == [
        (o["label"], pytest.approx(o["score"], abs=1e-5)) for o in theirs
    ]
    assert network.seen_size(SIZE) == (32, 32) and network.multiply_adds(IMAGE) > 0
    quick = make_network(f"hf:{tmp_path},precision=bfloat16")
    assert quick.predict(IMAGE, SIZE)[0].score == pytest.approx(ours[0].score, abs=0.01)
    assert quick.identity() != network.identity()


@pytest.mark.parametrize(("kind", "keys"), [("yolos", ""), ("detr", ",split=stage1"), ("detr", ",split=stage4")])
def test_a_detector_equals_its_pipeline(tmp_path, kind, keys):
    theirs = run_pipeline("object-detection", *saved(kind, tmp_path), threshold=0)
    network = make_network(f"hf:{tmp_path}{keys}")
    assert_same_objects(network.predict(IMAGE, SIZE), theirs)
    assert network.seen_size(SIZE).height == 64


@pytest.mark.parametrize(("kind", "keys"), [("segformer", ""), ("maskformer", ",task=semantic")])
def test_semantic_masks_equal_the_pipelines(tmp_path, kind, keys):
    theirs = run_pipeline("image-segmentation", *saved(kind, tmp_path), subtask="semantic")
    ours = make_network(f"hf:{tmp_path}{keys}").predict(IMAGE, SIZE)
    assert [one.label for one in ours] == [own["label"] for own in theirs]
    for found, own in zip(ours, theirs, strict=True):
        assert np.mean(coco_mask.decode(found.segmentation) != (np.array(own["mask"]) > 0)) < 1e-3


def test_instance_masks_are_the_processors(tmp_path):
    model, processor = saved("maskformer", tmp_path)
    with torch.no_grad():
        outputs = model(**processor(images=IMAGE, return_tensors="pt"))
    options = {"threshold": 0, "target_sizes": [SIZE[::-1]], "return_binary_maps": True}
    (theirs,) = processor.post_process_instance_segmentation(outputs, **options)
    ours = make_network(f"hf:{tmp_path}").predict(IMAGE, SIZE)
    assert len(ours) == len(theirs["segments_info"]) > 0
    for segment, mask in zip(theirs["segments_info"], theirs["segmentation"].numpy(), strict=True):
        twins = [
            one for one in ours if one.category_id == segment["label_id"] and abs(one.score - segment["score"]) < 1e-4
        ]
        assert min(np.mean(coco_mask.decode(one.segmentation) != mask) for one in twins) < 1e-3


@pytest.mark.parametrize(
    ("kind", "keys", "words"),
    [
        ("headless", "", "ViTModel is not a classifier, detector or segmenter"),
        ("vit", ",task=detection", "is for classification, not for detection"),
        ("vit", ",split=stage2", "only a DETR"),
        ("vit", ",size=48", "fails on an image"),
        (None, "", "cannot load it"),
    ],
)
def test_refusals(tmp_path, kind, keys, words):
    if kind:
        saved(kind, tmp_path)
    with pytest.raises(vcm.VcmError, match=f"hf:{tmp_path}: .*{words}"):
        make_network(f"hf:{tmp_path}{keys}")


def test_a_head_without_weights_is_not_left_random(tmp_path):
    saved("headless", tmp_path)
    config = tmp_path / "config.json"
    config.write_text(config.read_text().replace("ViTModel", "ViTForImageClassification"))
    with pytest.raises(vcm.VcmError, match=r"lacks 2 of the network's tensors, such as classifier\.bias"):
        make_network(f"hf:{tmp_path}")


@pytest.fixture(scope="module")
def detr(from_hub):
    return from_hub("facebook/detr-resnet-50", "config.json", "preprocessor_config.json", "model.safetensors")


def test_the_real_detr_equals_its_pipeline_when_split(detr):
    network = make_network(f"hf:{detr},size=200,split=stage2")
    features = network.front(network.preprocess(IMAGE))
    assert network.feature_shapes == {"stage2": (512, 8)}
    assert features["stage2"].shape[2:] == grid(network.input_size(SIZE), 8)
    ours = network.predict(features, SIZE)
    model = transformers.AutoModelForObjectDetection.from_pretrained(detr, use_kernels=False)
    processor = transformers.AutoImageProcessor.from_pretrained(detr, size={"shortest_edge": 200, "longest_edge": 333})
    assert_same_objects(
        [one for one in ours if one.score > 0.05], run_pipeline("object-detection", model, processor, threshold=0.05)
    )
    assert (ours[0].category_id, ours[0].label) == (17, "cat") and ours[0].score > 0.9


def test_the_real_detrs_gradient_leads_back_to_its_own_features(detr):
    network = make_network(f"hf:{detr},precision=bfloat16")
    crops = torch.cat([to_batch(IMAGE[:96, :96]), to_batch(IMAGE[:96, 50:146])])
    clean = network.front(network.normalise(crops))["stage3"]
    teacher, faded = network.tail({"stage3": clean}), (clean / 2).requires_grad_()
    loss = network.distillation_loss(network.tail({"stage3": faded}), teacher)
    (gradient,) = torch.autograd.grad(loss.sum(), faded)
    with torch.no_grad():
        stepped = network.tail({"stage3": faded - 0.02 * faded.norm() * gradient / gradient.norm()})
    assert loss.shape == (2,) and network.distillation_loss(stepped, teacher).sum() < loss.sum()
    assert network.class_loss(teacher, teacher, [17]).abs().max() < 1e-5


def test_for_one_class_the_real_detr_minds_its_maps_only_around_that_class(detr):
    network = make_network(f"hf:{detr},size=200")
    teacher = network.tail(network.front(network.preprocess(IMAGE)))
    faded = teacher | {"memory": teacher["memory"] / 2}
    cat, airplane = (network.class_loss(faded, teacher, [category]).item() for category in (17, 5))
    whole = network.distillation_loss(faded, teacher).item()
    assert airplane == pytest.approx(whole / 10, rel=0.01) and 3 * airplane < cat <= whole * 1.001
