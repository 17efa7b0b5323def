"""An ONNX graph under torch, in float32, so that its features can be differentiated."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import onnx
import torch
from torch import Tensor

from vcm_tasks.onnx_networks.operators import OPERATORS
from vcm_tasks.zoo_weights import first_line


class Node(NamedTuple):
    operator: str
    inputs: Sequence[str]
    """An optional input that is left out has no name."""
    outputs: Sequence[str]
    attributes: dict[str, Any]


def _tensor(array: np.ndarray) -> Tensor:
    tensor = torch.from_numpy(array.astype({"f": np.float32, "b": bool}.get(array.dtype.kind, np.int64)))
    return tensor.contiguous(memory_format=torch.channels_last) if tensor.ndim == 4 else tensor


def _value(attribute: onnx.AttributeProto) -> Any:
    value = onnx.helper.get_attribute_value(attribute)
    if isinstance(value, onnx.TensorProto):
        return _tensor(onnx.numpy_helper.to_array(value))
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _fused(nodes: Sequence[Node]) -> list[Node]:
    """SiLU is exported as a product with a sigmoid, which takes twice the memory to differentiate."""
    sigmoids = {node.outputs[0]: node.inputs[0] for node in nodes if node.operator == "Sigmoid"}
    return [
        Node("Swish", node.inputs[:1], node.outputs, {})
        if node.operator == "Mul" and sigmoids.get(node.inputs[1]) == node.inputs[0]
        else node
        for node in nodes
    ]


class Graph:
    """It runs as far as it can. The operators that turn features into answers are many, and nothing here needs them."""

    def __init__(self, graph: onnx.GraphProto) -> None:
        self.weights = {one.name: _tensor(onnx.numpy_helper.to_array(one)) for one in graph.initializer}
        self.device, self.obstacle = torch.device("cpu"), ""
        """Why the last run did not reach all that was wanted."""
        nodes = []
        for node in graph.node:
            attributes = {one.name: _value(one) for one in node.attribute}
            if node.op_type == "Constant":
                self.weights[node.output[0]] = torch.as_tensor(*attributes.values())
            else:
                count = {"num_outputs": len(node.output)} if node.op_type == "Split" else {}
                nodes.append(Node(node.op_type, list(node.input), list(node.output), attributes | count))
        self.nodes = _fused(nodes)

    def move_to(self, device: torch.device) -> None:
        self.device = device
        self.weights = {name: value.to(device) for name, value in self.weights.items()}

    def read_by_layers(self, given: Collection[str], wanted: Collection[str]) -> list[str]:
        """The values on the way that convolutions and matrix products read."""
        nodes = self._needed(given, wanted)
        read = (node.inputs[0] for node in nodes if node.operator in ("Conv", "MatMul"))
        return [name for name in dict.fromkeys(read) if name not in given and name not in self.weights]

    def bottlenecks(self, start: str, ends: Collection[str]) -> list[str]:
        """The values that are, at some point, all that is kept of the input."""
        nodes, live, found = self._needed([start], ends), {start}, list[str]()
        last_readers = {name: node for node in nodes for name in node.inputs if name not in ends}
        for node in nodes:
            if live.intersection(node.inputs):
                live = {name for name in live if last_readers.get(name) is not node}
                live.update(name for name in node.outputs if name in last_readers or name in ends)
                found += live if len(live) == 1 else ()
        return found

    def _needed(self, given: Collection[str], wanted: Collection[str]) -> list[Node]:
        missing, nodes = set(wanted).difference(given), []
        for node in reversed(self.nodes):
            if missing.intersection(node.outputs):
                nodes.append(node)
                missing.update(name for name in node.inputs if name not in given)
        return nodes[::-1]

    def run(self, given: Mapping[str, Tensor], wanted: Collection[str]) -> dict[str, Tensor]:
        """Those of the wanted values that can be reached."""
        values: dict[str, Any] = {"": None, **self.weights, **given}
        nodes, self.obstacle = self._needed(given, wanted), ""
        last_readers = {name: node for node in nodes for name in node.inputs if name and name not in wanted}
        for node in nodes:
            if all(name in values for name in node.inputs):
                values.update(
                    zip(node.outputs, self._results(node, [values[name] for name in node.inputs]), strict=False)
                )
            for name in node.inputs:
                if last_readers.get(name) is node:
                    values.pop(name, None)
        return {name: values[name] for name in wanted if name in values}

    def _results(self, node: Node, inputs: Sequence[Tensor | None]) -> Sequence[Tensor]:
        if node.operator not in OPERATORS:
            self.obstacle = self.obstacle or f"the operator {node.operator} is not supported"
            return ()
        try:
            results = OPERATORS[node.operator](*inputs, **node.attributes)
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            self.obstacle = self.obstacle or f"{node.operator} fails: {first_line(error)}"
            return ()
        return [results] if isinstance(results, Tensor) else results
