"""An ONNX file that takes one image: its metadata, its input, and running it."""

import ast
import math
import os
import warnings
from collections.abc import Collection, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from google.protobuf.message import DecodeError
from torch import Tensor

from vcm.core.errors import VcmError, VcmWarning
from vcm.core.types import Size
from vcm.system.files import digest, read_bytes
from vcm_tasks.onnx_networks.graph import Graph
from vcm_tasks.zoo_weights import first_line

_INPUT_TYPES = {"tensor(float)": np.float32, "tensor(float16)": np.float16, "tensor(uint8)": np.uint8}
_CHANNEL_COUNTS = (1, 3)
_FATAL_ONLY = 4
_TOLERANCE = 0.05
"""Of the features' size. It leaves room for a file in float16."""


def _runtime() -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # Its official builds report to their maker otherwise.
    import onnxruntime

    return onnxruntime


def _literal(text: str) -> Any:
    """Exporters store Python values as their text."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return text


def _shapes(nodes: Any) -> str:
    return ", ".join(f"{node.name} [{', '.join(map(str, node.shape))}]" for node in nodes)


class Export:
    def __init__(self, path: Path) -> None:
        self.path, self._providers = path, ["CPUExecutionProvider"]
        self._sessions: dict[tuple[int, str | None], Any] = {}
        self._device = torch.device("cpu")
        data = read_bytes(path)
        try:
            model = onnx.load_from_string(data)
        except DecodeError as error:
            hint = "; export the model to ONNX first" if path.suffix in (".pt", ".pth") else ""
            raise VcmError(f"{path}: not an ONNX file{hint}") from error
        self.metadata = {entry.key: _literal(entry.value) for entry in model.metadata_props}
        self._read_input(self._session().get_inputs())
        first = self._session().get_outputs()[0].shape
        self.output_names = [output.name for output in self._session().get_outputs()]
        self.gives_one_row = len(first) == 2 or list(first[2:]) == [1, 1]
        tensors = model.graph.initializer
        beside = {entry.value for tensor in tensors for entry in tensor.external_data if entry.key == "location"}
        self.digests = [digest(data), *(digest(read_bytes(path.parent / name)) for name in sorted(beside))]

    def _read_input(self, inputs: Any) -> None:
        if len(inputs) != 1 or len(inputs[0].shape) != 4 or inputs[0].type not in _INPUT_TYPES:
            raise VcmError(f"{self.path}: expected one input, a batch of images; it has {_shapes(inputs) or 'none'}")
        self.input_name, self._type = inputs[0].name, _INPUT_TYPES[inputs[0].type]
        batch, *sides = (side if isinstance(side, int) and side > 0 else None for side in inputs[0].shape)
        self._channels_last = sides[0] not in _CHANNEL_COUNTS and sides[2] in _CHANNEL_COUNTS
        channels, height, width = (sides[2], *sides[:2]) if self._channels_last else sides
        if channels not in (*_CHANNEL_COUNTS, None):
            raise VcmError(f"{self.path}: its input is neither RGB nor grey: {_shapes(inputs)}")
        self.batch, self.is_grey, self.takes_bytes = batch or 1, channels == 1, self._type is np.uint8
        self._feature_type = np.float32 if self.takes_bytes else self._type
        self.fixed_size = Size(width, height) if width and height else None

    def _load(self, model: Path | bytes) -> Any:
        """It uses as many threads as torch does, which an evaluation's workers set to one."""
        options = _runtime().SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), _FATAL_ONLY
        try:
            return _runtime().InferenceSession(model, options, self._providers)
        except Exception as error:  # Its errors share no other base.
            raise VcmError(f"{self.path}: ONNX Runtime cannot load it: {first_line(error)}") from error

    def _session(self, start: str | None = None) -> Any:
        if (key := (torch.get_num_threads(), start)) not in self._sessions:
            self._sessions[key] = self._load(self._part(start, self.output_names) if start else self.path)
        return self._sessions[key]

    def _part(self, start: str, ends: Sequence[str]) -> bytes:
        """The model from one of its values to others."""
        model = onnx.load(self.path, "protobuf")
        graph, kind = model.graph, onnx.helper.np_dtype_to_tensor_dtype(np.dtype(self._feature_type))
        if start != self.input_name:
            graph.input.append(onnx.helper.make_tensor_value_info(start, kind, None))
        graph.ClearField("value_info")
        graph.output.extend(onnx.ValueInfoProto(name=name) for name in ends if name not in self.output_names)
        return onnx.utils.Extractor(model).extract_model([start], list(ends)).SerializeToString()

    def move_to(self, device: torch.device) -> None:
        self._device = device
        if "graph" in vars(self):
            self.graph.move_to(device)
        if device.type == "cuda" and "CUDAExecutionProvider" in _runtime().get_available_providers():
            cuda: Any = ("CUDAExecutionProvider", {"device_id": device.index or 0})
            self._providers, self._sessions = [cuda, "CPUExecutionProvider"], {}
        elif device.type != "cpu":
            warnings.warn(f"{self.path}: this ONNX Runtime cannot use {device}, so it uses the CPU", VcmWarning, 2)

    def _ordered(self, batch: Tensor) -> Tensor:
        return batch.permute(0, 2, 3, 1) if self._channels_last else batch

    def _feed(self, batch: Tensor) -> np.ndarray:
        return np.ascontiguousarray(self._ordered(batch).expand(self.batch, -1, -1, -1).numpy(), self._type)

    def _outputs(self, session: Any, feed: np.ndarray) -> list[Tensor]:
        try:
            outputs = session.run(None, {session.get_inputs()[0].name: feed})
        except Exception as error:
            raise VcmError(f"{self.path}: fails on an input of {list(feed.shape)}: {first_line(error)}") from error
        if not all(isinstance(output, np.ndarray) and output.dtype.kind in "fiub" for output in outputs):
            raise VcmError(f"{self.path}: not all its outputs are arrays of numbers: {_shapes(session.get_outputs())}")
        return [torch.from_numpy(output.astype(np.float32)) for output in outputs]

    def run(self, batch: Tensor) -> list[Tensor]:
        """Every output, for a channels-first batch of one."""
        return self._outputs(self._session(), self._feed(batch))

    def run_from(self, start: str, features: Tensor) -> list[Tensor]:
        """Every output, for one image's value of this name."""
        feed = np.ascontiguousarray(features.expand(self.batch, -1, -1, -1).numpy(), self._feature_type)
        return self._outputs(self._session(start), feed)

    @cached_property
    def graph(self) -> Graph:
        graph = Graph(onnx.load(self.path, "protobuf").graph)
        graph.move_to(self._device)
        return graph

    def traced(self, batch: Tensor, wanted: Collection[str]) -> dict[str, Tensor]:
        """Those of the wanted values that torch reaches, for a channels-first batch."""
        return self.graph.run({self.input_name: self._ordered(batch)}, wanted)

    @torch.no_grad()
    def check_graph(self, batch: Tensor) -> None:
        """Refuse a graph in which torch reaches no features, or other ones than ONNX Runtime does."""
        layers = self.graph.read_by_layers([self.input_name], self.output_names)
        found = self.traced(batch.expand(self.batch, -1, -1, -1).to(self._device), layers)
        if len(found) < 2:
            raise VcmError(f"{self.path}: cannot run under torch: {self.graph.obstacle or 'it has too few layers'}")
        wanted = self._outputs(self._load(self._part(self.input_name, list(found))), self._feed(batch))
        for (name, ours), theirs in zip(found.items(), wanted, strict=True):
            if ours.shape != theirs.shape or (ours.cpu() - theirs).norm() > _TOLERANCE * theirs.norm():
                raise VcmError(f"{self.path}: cannot run under torch: its value {name} differs from ONNX Runtime's")

    def describe(self, batch: Tensor, outputs: list[Tensor]) -> str:
        given = ", ".join(f"{name} {list(one.shape)}" for name, one in zip(self.output_names, outputs, strict=True))
        return f"{self.input_name} {list(self._feed(batch).shape)} gives {given}"

    @cached_property
    def _graph(self) -> onnx.ModelProto:
        return onnx.load(self.path, "protobuf", load_external_data=False)

    def multiply_adds(self, batch: Tensor) -> int | None:
        """Those of convolutions and matrix products, or None if their shapes cannot be inferred."""
        declared = next(node for node in self._graph.graph.input if node.name == self.input_name)
        for dimension, side in zip(declared.type.tensor_type.shape.dim, self._feed(batch).shape, strict=True):
            dimension.dim_value = side
        graph = onnx.shape_inference.infer_shapes(self._graph, data_prop=True).graph
        values = (*graph.input, *graph.value_info, *graph.output)
        shapes = {value.name: [side.dim_value for side in value.type.tensor_type.shape.dim] for value in values}
        shapes |= {tensor.name: list(tensor.dims) for tensor in graph.initializer}
        counts = [_multiply_adds(node, shapes) for node in graph.node]
        known = [count for count in counts if count is not None]
        return sum(known) // self.batch if known and all(known) else None


def _multiply_adds(node: onnx.NodeProto, shapes: dict[str, list[int]]) -> int | None:
    """None for a node that does not count, and 0 for one that cannot be counted."""
    if node.op_type not in ("Conv", "ConvTranspose", "MatMul", "Gemm"):
        return 0 if node.op_type in ("QLinearConv", "ConvInteger", "QLinearMatMul", "MatMulInteger") else None
    given, weight, result = (shapes.get(name) or [0] for name in (*node.input[:2], node.output[0]))
    if node.op_type == "MatMul":
        return math.prod(result) * given[-1]
    if node.op_type == "Gemm":
        return math.prod(weight) * result[0]
    return math.prod(result if node.op_type == "Conv" else given) * math.prod(weight[1:]) * bool(weight[0])
