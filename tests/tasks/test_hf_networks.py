"""`hf:NAME` against Transformers' own pipelines: DETR with its real weights, and tiny models from folders."""

import json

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
from vcm.data.images import size_of, write_image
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


def changed(folder, file, **values):
    path = folder / file
    path.write_text(json.dumps(json.loads(path.read_text()) | values))


PADDED = {"do_pad": True, "size": {"max_height": 64, "max_width": 64}, "pad_size": {"height": 64, "width": 96}}


@pytest.mark.parametrize("keys", ["", ",size=96"])
@pytest.mark.parametrize("kind", ["yolos", "detr"])
def test_a_padding_detector_that_gives_its_training_target_finds_the_box(tmp_path, kind, keys):
    model, processor = saved(kind, tmp_path)
    changed(tmp_path, "preprocessor_config.json", **PADDED)
    box = [30, 20, 60, 50]
    labels = {"image_id": 0, "annotations": [{"bbox": box, "category_id": 0, "area": 1}]}
    target = type(processor).from_pretrained(tmp_path)(images=IMAGE, annotations=labels, return_tensors="pt")
    last = model.bbox_predictor.layers[-1]
    last.weight.data[:], last.bias.data[:] = 0, target["labels"][0]["boxes"][0].logit()
    model.save_pretrained(tmp_path)
    assert make_network(f"hf:{tmp_path}{keys}").predict(IMAGE, SIZE)[0].bbox == pytest.approx(box, abs=1.5)


def forced(network, monkeypatch, **outputs):
    """Replaces outputs of the model by functions of its input."""
    forward = network._model.forward

    def replaced(**inputs):
        result = forward(**inputs)
        for name, function in outputs.items():
            result[name] = function(inputs["pixel_values"], result[name])
        return result

    monkeypatch.setattr(network._model, "forward", replaced)
    return network


def bright_corner():
    image = np.zeros((60, 150, 3), np.uint8)
    image[30:, 110:] = 255
    return image


def assert_is_the_corner(found):
    mask, corner = coco_mask.decode(found.segmentation) > 0, bright_corner()[..., 0] > 0
    assert (mask & corner).sum() / (mask | corner).sum() > 0.8


@pytest.mark.parametrize("task", ["segmentation", "semantic"])
def test_masks_leave_the_padding_out(tmp_path, monkeypatch, task):
    saved("maskformer", tmp_path)
    changed(tmp_path, "preprocessor_config.json", pad_size={"height": 128, "width": 160})
    network = forced(
        make_network(f"hf:{tmp_path},task={task}"),
        monkeypatch,
        masks_queries_logits=lambda pixels, _: 9 * torch.cat([pixels[:, :1] - 0.5, 0.5 - pixels[:, :1]], 1),
        class_queries_logits=lambda *_: 9 * torch.eye(4)[None, [1, 0]],
    )
    found = network.predict_pixels(bright_corner())
    assert_is_the_corner(next(one for one in found if one.label == "dog"))


@pytest.mark.parametrize("size", [{"shortest_edge": 40}, {"height": 40, "width": 40}])
def test_a_semantic_model_that_crops_sees_the_whole_image(tmp_path, monkeypatch, size):
    saved("segformer", tmp_path)
    transformers.MobileNetV2ImageProcessor(size=size, crop_size=SQUARE).save_pretrained(tmp_path)
    network = make_network(f"hf:{tmp_path}")
    forced(network, monkeypatch, logits=lambda pixels, _: torch.cat([-pixels[:, :1], pixels[:, :1]], 1))
    assert_is_the_corner(next(one for one in network.predict_pixels(bright_corner()) if one.label == "dog"))


@pytest.mark.parametrize("key", ["do_reduce_labels", "reduce_labels"])
def test_reduced_labels_count_from_one(tmp_path, key):
    model, _ = saved("segformer", tmp_path / "model")
    model.decode_head.classifier.bias.data[1] = 100
    model.save_pretrained(tmp_path / "model")
    changed(tmp_path / "model", "preprocessor_config.json", **{key: True})
    write_image(tmp_path / "data" / "images" / "a.png", IMAGE[:8, :8])
    (tmp_path / "data" / "masks").mkdir()
    Image.fromarray(np.uint8([[0, 2] * 4] * 8)).save(tmp_path / "data" / "masks" / "a.png")
    settings = {"network": f"hf:{tmp_path / 'model'}", "codecs": "jpeg:quality=90,scale=100", "workers": 1}
    results = vcm.evaluate(task="semantic", data=tmp_path / "data", output=tmp_path / "out", progress=False, **settings)
    assert results.uncompressed.metrics["miou"] == 100


def test_imagenet_with_a_background_keeps_imagenets_numbers(tmp_path):
    saved("vit", tmp_path)
    names = ["background", "tench, Tinca tinca", "goldfish, Carassius auratus", *map(str, range(998))]
    config = transformers.ViTConfig(image_size=32, **VIT | {"id2label": dict(enumerate(names))})
    model = transformers.ViTForImageClassification(config)
    model.classifier.bias.data[2] = 100
    model.save_pretrained(tmp_path)
    network = make_network(f"hf:{tmp_path}")
    assert network.predict(IMAGE, SIZE)[0] == vcm.Prediction(1, "goldfish", 1.0)
    assert network.category_aliases["n01443537"] == 1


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
