"""Small ONNX files with the shapes and metadata of real exports."""

import numpy as np
import onnx
from onnx import helper, numpy_helper

ULTRALYTICS = {"author": "Ultralytics", "stride": 32, "task": "detect", "names": {0: "cat", 1: "dog"}}
YOLOV5 = {"stride": 32, "names": {0: "cat", 1: "dog"}}


def save(path, nodes, constants, outputs, shape=(1, 3, 64, 64), metadata=None, dtype=np.float32, **options):
    kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    graph = helper.make_graph(
        [helper.make_node("Cast", ["images"], ["x"], to=onnx.TensorProto.FLOAT), *nodes],
        "test",
        [helper.make_tensor_value_info("images", kind, shape)],
        [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, sides) for name, sides in outputs.items()],
        [numpy_helper.from_array(value, name) for name, value in constants.items()],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)
    helper.set_model_props(model, {key: str(value) for key, value in (metadata or {}).items()})
    onnx.save(model, path, **options)
    return path


def constant(path, *outputs, **options):
    """Gives these arrays, each as a batch of one, whatever the image."""
    arrays = {f"output{number}": np.array([output], np.float32) for number, output in enumerate(outputs)}
    nodes = [helper.make_node("Identity", [f"stored_{name}"], [name]) for name in arrays]
    constants = {f"stored_{name}": array for name, array in arrays.items()}
    return save(path, nodes, constants, {name: array.shape for name, array in arrays.items()}, **options)


def table(count, *rows, at=0):
    """These rows among empty ones."""
    output = np.zeros((count, len(rows[0])))
    output[at : at + len(rows)] = rows
    return output


def linear(path, weights, shape, **options):
    """A classifier whose logits are a linear function of its input."""
    nodes = [helper.make_node("Flatten", ["x"], ["flat"]), helper.make_node("MatMul", ["flat", "w"], ["logits"])]
    return save(path, nodes, {"w": np.float32(weights)}, {"logits": [shape[0], weights.shape[1]]}, shape, **options)


def fed(network, image, monkeypatch):
    """What ONNX Runtime is given for an image."""
    import onnxruntime

    feeds, run = [], onnxruntime.InferenceSession.run
    with monkeypatch.context() as patch:
        patch.setattr(onnxruntime.InferenceSession, "run", lambda *given: feeds.append(given[2]) or run(*given))
        network.predict_pixels(image)
    return feeds[0]["images"]


def small_yolo(path, side=64, activation="Sigmoid", **options):
    """Random weights in YOLOv8's form: a backbone to stride 16, a neck back to stride 8, and a fixed input size."""
    random, nodes, constants = np.random.default_rng(0), [], {}

    def node(operator, *inputs, **attributes):
        nodes.append(helper.make_node(operator, inputs, [name := f"{operator}{len(nodes)}"], **attributes))
        return name

    def conv(name, x, inputs, outputs=16, stride=1, activated=True):
        constants[f"{name}.weight"] = np.float32(random.normal(size=(outputs, inputs, 3, 3)) / (3 * inputs) ** 0.5)
        x = node("Conv", x, f"{name}.weight", strides=[stride] * 2, pads=[1] * 4)
        return node("Mul", x, node(activation, x)) if activated else x

    at8 = conv("down8", conv("down4", conv("down2", "x", 3, stride=2), 16, stride=2), 16, stride=2)
    at16 = conv("deep16", conv("down16", at8, 16, stride=2), 16)
    neck = conv("neck", node("Concat", at8, node("Resize", at16, "", "twice"), axis=1), 32)
    levels = [conv("head8", neck, 16, 6, activated=False), conv("head16", at16, 16, 6, activated=False)]
    rows = node("Sigmoid", node("Concat", *(node("Reshape", one, "flat") for one in levels), axis=2))
    nodes.append(helper.make_node("Mul", [rows, "ranges"], ["output0"]))
    constants |= {"twice": np.float32([1, 1, 2, 2]), "flat": np.array([1, 6, -1])}
    constants["ranges"] = np.float32([side, side, side / 2, side / 2, 1, 1]).reshape(1, 6, 1)
    count = (side // 8) ** 2 + (side // 16) ** 2
    return save(path, nodes, constants, {"output0": [1, 6, count]}, (1, 3, side, side), ULTRALYTICS, **options)
