"""ONNX files under torch, against ONNX Runtime."""

import numpy as np
import onnxruntime
import pytest
import torch
from onnx import TensorProto, ValueInfoProto, helper, numpy_helper
from onnx_graphs import small_yolo

import toys
import vcm
from support import synthetic
from vcm.core.registry import make_network, make_split_network
from vcm.core.tracing import TracedTeacher
from vcm_tasks.onnx_networks.graph import Graph
from vcm_tasks.onnx_networks.operators import OPERATORS


def noise(*shape):
    return np.random.default_rng(sum(shape)).uniform(-2, 2, shape).astype(np.float32)


def whole(*values):
    return np.array(values, np.int64)


X, ROWS, FOUR, NONE = noise(2, 4, 7, 6), noise(3, 5), noise(4), np.float32([])
UNARY = "Abs Erf Exp Floor GlobalAveragePool HardSigmoid HardSwish Identity LeakyRelu Neg Relu Sigmoid Softplus Tanh"
CASES = [
    *((name, [X], {}) for name in f"{UNARY} Shape Softmax Transpose Flatten Clip".split()),
    *((name, [X, noise(4, 1, 6)], {}) for name in ["Add", "Sub", "Mul", "Div", "Max", "Min", "PRelu"]),
    *((name, [abs(X)], {}) for name in ("Log", "Sqrt")),
    *((name, [X, whole(1, -1)], {"keepdims": 0}) for name in ("ReduceMax", "ReduceMean", "ReduceSum")),
    *(
        (name, [X], {"kernel_shape": [3, 3], "strides": [2, 2], **more})
        for name in ("MaxPool", "AveragePool")
        for more in ({"pads": [1] * 4}, {"pads": [0, 0, 1, 1]}, {"auto_pad": "SAME_UPPER"}, {"ceil_mode": 1})
    ),
    *(
        ("Conv", [X, noise(6, 2, 3, 3), noise(6)], {"group": 2, **more})
        for more in (
            {"pads": [0, 1, 2, 1], "dilations": [2, 1]},
            {"auto_pad": "SAME_UPPER", "strides": [2, 2]},
            {"auto_pad": "SAME_LOWER", "strides": [2, 2]},
        )
    ),
    ("AveragePool", [X], {"kernel_shape": [3, 3], "pads": [1] * 4, "count_include_pad": 1}),
    ("BatchNormalization", [X, FOUR, FOUR, FOUR, abs(FOUR)], {"epsilon": 0.01}),
    ("Cast", [X], {"to": TensorProto.INT64}),
    ("Clip", [X, np.float32(0), np.float32(1)], {}),
    ("Clip", [X], {"min": 0.0, "max": 1.0, "opset": 10}),
    ("Concat", [X, X], {"axis": -1}),
    ("ConstantOfShape", [whole(2, 3)], {"value": numpy_helper.from_array(whole(7))}),
    ("ConvTranspose", [X, noise(4, 3, 3, 3)], {"strides": [2, 2], "pads": [1] * 4, "output_padding": [1, 1]}),
    ("Div", [whole(7, -7), whole(2, 2)], {}),
    ("Equal", [whole(1, 2), whole(2, 2)], {}),
    ("Expand", [noise(3, 1), whole(2, 1, 4)], {}),
    ("Gather", [X, whole(-1, 0)], {"axis": 2}),
    ("Gather", [X, np.int64(1)], {}),
    ("Gelu", [X], {"approximate": "tanh", "opset": 20}),
    ("Gemm", [ROWS, noise(4, 5), FOUR], {"transB": 1, "alpha": 0.5, "beta": 2.0}),
    ("InstanceNormalization", [X, FOUR, FOUR], {}),
    ("LayerNormalization", [X, noise(6), noise(6)], {}),
    ("MatMul", [X, noise(6, 2)], {}),
    ("Pad", [X, whole(0, 0, 1, 2, 0, 0, 3, 0), np.float32(5)], {}),
    ("Pad", [X, whole(0, 0, 1, 2, 0, 0, 3, 0)], {"mode": "edge"}),
    ("Pow", [X, np.float32(2)], {}),
    ("Range", [np.int64(1), np.int64(8), np.int64(3)], {}),
    ("ReduceMean", [X], {"axes": [2, 3], "opset": 13}),
    ("Reshape", [X, whole(0, -1, 6)], {}),
    (
        "Resize",
        [X, NONE, np.float32([1, 1, 2, 2])],
        {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"},
    ),
    ("Resize", [X, NONE, NONE, whole(2, 4, 10, 9)], {"mode": "linear"}),
    (
        "Resize",
        [X, NONE, NONE, whole(2, 4, 10, 9)],
        {"mode": "linear", "coordinate_transformation_mode": "align_corners"},
    ),
    ("Slice", [X, whole(1, -1), whole(2**63 - 1, -(2**63)), whole(2, -1), whole(2, -1)], {}),
    ("Slice", [X], {"starts": [1], "ends": [3], "axes": [1], "opset": 9}),
    ("Split", [X], {"axis": 2, "num_outputs": 2}),
    ("Split", [X, whole(1, 3)], {"axis": 1}),
    ("Squeeze", [noise(1, 3, 1), whole(2)], {}),
    ("Swish", [X], {"opset": 24}),
    ("Tile", [ROWS, whole(2, 3)], {}),
    ("Transpose", [X], {"perm": [0, 2, 3, 1]}),
    ("Unsqueeze", [ROWS, whole(-1, 0)], {}),
    ("Upsample", [X, np.float32([1, 1, 2, 2])], {"opset": 9}),
    ("Where", [X > 0, X, FOUR[:1]], {}),
]


@pytest.mark.parametrize(("operator", "inputs", "attributes"), CASES, ids=[case[0] for case in CASES])
def test_an_operator_equals_onnx_runtimes(operator, inputs, attributes):
    attributes, names = dict(attributes), [f"in{number}" for number in range(len(inputs))]
    opset, outputs = attributes.pop("opset", 18), ["a", "b"] if operator == "Split" else ["a"]
    stored = [numpy_helper.from_array(np.asarray(value), name) for name, value in zip(names, inputs, strict=True)]
    node = helper.make_node(operator, names, outputs, **attributes)
    graph = helper.make_graph([node], "test", [], [ValueInfoProto(name=name) for name in outputs], stored)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)], ir_version=8)
    theirs = onnxruntime.InferenceSession(model.SerializeToString()).run(None, {})
    ours = (run := Graph(graph)).run({}, outputs)
    assert not run.obstacle
    for name, wanted in zip(outputs, theirs, strict=True):
        assert ours[name].shape == wanted.shape
        np.testing.assert_allclose(ours[name], wanted, rtol=1e-4, atol=1e-5)


def test_every_operator_is_compared():
    assert {case[0] for case in CASES} == set(OPERATORS)


@pytest.mark.parametrize("options", [{}, {"save_as_external_data": True, "size_threshold": 1000}])
def test_a_file_of_fixed_size_teaches_on_batches_of_crops(tmp_path, options):
    teacher = TracedTeacher(make_network(f"onnx:{small_yolo(tmp_path / 'a.onnx', **options)}").traceable(), "cpu")
    assert teacher.layers == ["down16", "deep16", "head8", "head16"] and teacher.fixed_size is None
    crops = torch.rand(2, 3, 96, 96).mul(255).requires_grad_()
    teacher.features(crops)["head8"].square().sum().backward()
    assert crops.grad.abs().amax((1, 2, 3)).all()


def test_a_graph_that_torch_cannot_run_or_gets_wrong_is_refused(tmp_path, monkeypatch):
    with pytest.raises(vcm.VcmError, match=r"a\.onnx.*Softsign is not supported"):
        make_network(f"onnx:{small_yolo(tmp_path / 'a.onnx', activation='Softsign')}").traceable()
    monkeypatch.setitem(OPERATORS, "Swish", torch.relu)
    with pytest.raises(vcm.VcmError, match=r"b\.onnx.*differs from ONNX Runtime's"):
        make_network(f"onnx:{small_yolo(tmp_path / 'b.onnx')}").traceable()


def test_the_halves_give_the_answers_of_the_whole(tmp_path):
    spec, image = f"onnx:{small_yolo(tmp_path / 'a.onnx')}", synthetic(128, 128)
    halves, whole = make_split_network(spec), make_network(spec)
    assert [*halves.feature_shapes.values()] == [(16, 8)] and halves.identity() == whole.identity()
    ours, theirs = (
        halves.predict(halves.front(halves.preprocess(image)), vcm.Size(128, 128)),
        whole.predict_pixels(image),
    )
    assert len(ours) > 3
    np.testing.assert_allclose([one.bbox for one in ours], [one.bbox for one in theirs], atol=0.1)
    assert halves.input_size(wide := vcm.Size(128, 70)) == (64, 48) and halves.source_region(wide)[1] == -12
    assert [*make_network(f"{spec},split=Mul5").feature_shapes.values()] == [(16, 4)]
    with pytest.raises(vcm.UsageError, match="unknown split 'Mul'"):
        make_network(f"{spec},split=Mul")


def test_one_command_trains_a_head_for_an_onnx_file(tmp_path, photos, cli, monkeypatch):
    spec, head = f"onnx:{small_yolo(tmp_path / 'a.onnx')}", tmp_path / "head.safetensors"
    sizes = [part for one in ("steps=2", "batch=1", "crop=64", "validation_images=1") for part in ("--set", one)]
    assert (
        cli("train", toys.config("base-head"), "--set", f"network={spec}", *sizes, "--data", photos, "-o", head).status
        == 0
    )
    stream = vcm.encode(synthetic(128, 70), "machines")
    monkeypatch.setattr("vcm.codec.layers.base.codec.BaseCodec.picture", None)
    assert (
        {one.label for one in vcm.infer(stream, "detection", network=spec, model=vcm.Model(head))}
        <= {"cat", "dog"}
        != set()
    )
