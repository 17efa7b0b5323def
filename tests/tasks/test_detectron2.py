"""detectron2's Faster and Mask R-CNN through an evaluation, a head on the base and fine-tuning, at toy size."""

import pickle

import pytest
import torch

import toys
import vcm
from support import photo
from tasks.random_networks import settle_statistics
from vcm.core.registry import make_network

model_zoo = pytest.importorskip("detectron2.model_zoo")

CONFIGS = {
    "detection": "COCO-Detection/faster_rcnn_R_50_FPN_3x.yaml",
    "segmentation": "COCO-InstanceSegmentation/mask_rcnn_R_50_FPN_3x.yaml",
}
NARROW = """
_BASE_: {}
MODEL:
  RESNETS: {{WIDTH_PER_GROUP: 8, RES2_OUT_CHANNELS: 32, STEM_OUT_CHANNELS: 8}}
  FPN: {{OUT_CHANNELS: 16}}
  RPN: {{POST_NMS_TOPK_TEST: 20}}
  ROI_BOX_HEAD: {{FC_DIM: 32}}
  ROI_MASK_HEAD: {{CONV_DIM: 16}}
TEST: {{DETECTIONS_PER_IMAGE: 5}}
"""
QUIET = {"progress": False, "batch": 2, "steps": 2}


@pytest.fixture(scope="module", params=CONFIGS)
def rcnn(request, tmp_path_factory):
    """A narrow model with random weights that finds something, in a pickle as the zoo has them."""
    folder = tmp_path_factory.mktemp(request.param)
    (folder / "narrow.yaml").write_text(NARROW.format(model_zoo.get_config_file(CONFIGS[request.param])))
    network = make_network(f"detectron2:{folder}/narrow.yaml,weights=random,size=96")
    settle_statistics(network, photo("astronaut.png", 96))
    network.module.roi_heads.box_predictor.cls_score.bias[0] = 6
    if request.param == "segmentation":
        network.module.roi_heads.mask_head.predictor.bias[0] = 1
    weights = {name: value.numpy() for name, value in network.module.state_dict().items()}
    (folder / "model_final.pkl").write_bytes(pickle.dumps({"model": weights, "__author__": "test"}, 2))
    return request.param, f"detectron2:{folder}/narrow.yaml,weights={folder}/model_final.pkl,size=96"


def evaluate(rcnn, photos, folder, *codecs):
    task, spec = rcnn
    settings = {"limit": 2, "workers": 1, "examples": 1, "progress": False}
    results = vcm.evaluate(task=task, network=spec, data=photos, codecs=codecs, output=folder / "report", **settings)
    assert not results.failures and results.uncompressed.metrics["agreement"] == pytest.approx(100)
    return results


def test_an_evaluation(rcnn, photos, tmp_path):
    results = evaluate(rcnn, photos, tmp_path, "vcm:quality=1+6", "vvc:preset=faster,scale=100,qp=22+47")
    for curve in results.curves:
        (_, coarse), (_, fine) = sorted(curve.rate_points("agreement"))
        assert coarse < fine, curve.spec
    assert results.examples[0].panels[0].boxes[0][0].startswith("person")


def test_a_head_on_the_base(rcnn, photos, astronaut, tmp_path):
    (task, spec), head = rcnn, tmp_path / "head.safetensors"
    toy = {"crop": 64, "width": 16, "blocks": 1, "bfloat16": False, "snapshot": None, "start_from": None, **QUIET}
    vcm.train(toys.config("base-objects-head"), network=spec, data=photos, output=head, **toy)
    (curve,) = evaluate(rcnn, photos, tmp_path, f"vcm:layer=head,quality=3,model={head}").curves
    assert curve.identity["decoding"]["reads"] == "head"
    stream, model = vcm.encode(astronaut, "machines", quality=3), vcm.Model(head)
    by_head, by_picture = (vcm.infer(stream, task, network=spec, model=model, skip_head=one) for one in (False, True))
    assert by_head and by_head != by_picture and bool(by_head[0].segmentation) == (task == "segmentation")


def test_finetuning(rcnn, photos, tmp_path):
    (task, spec), output = rcnn, tmp_path / "mine.safetensors"
    gradients, step = [], torch.nn.utils.clip_grad_norm_
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.nn.utils, "clip_grad_norm_", lambda *given: gradients.append(step(*given)) or gradients[-1])
        vcm.finetune(uses="machines", task=task, network=spec, data=photos, output=output, box_share=0.5, **QUIET)
    assert len(gradients) == 2 and all(0 < norm < torch.inf for norm in gradients)
    assert evaluate(rcnn, photos, tmp_path, f"vcm:layer=base,quality=3,encoder={output}").curves[0].points
