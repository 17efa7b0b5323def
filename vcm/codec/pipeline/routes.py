"""Choosing how a stream serves a task: by a feature layer, by a head on the base, or by the base's picture."""

from dataclasses import dataclass

from vcm.codec.bitstream.container import Kind, Layer, Stream
from vcm.codec.bitstream.uses import MACHINE_USES
from vcm.codec.layers.base.head import BaseHead
from vcm.codec.layers.features.head import Head
from vcm.codec.pipeline.model import Model
from vcm.core.errors import StreamError, UsageError, unknown
from vcm.core.interfaces import Network, TaskNetwork
from vcm.core.options import parse_spec
from vcm.core.registry import DEFAULT_NETWORKS, MACHINE_TASKS, STOCK_NETWORKS, sibling_network


@dataclass(frozen=True)
class Route:
    """The layer to read, the head on it if there is one, and the network that finishes.

    A base with no head is decoded to its picture.
    """

    coded: Layer
    head: Head | BaseHead | None
    network: str


def head_network(model: Model, head: BaseHead, task: str) -> str | None:
    """The network that finishes a task from this head. One head serves all the stock networks that share a front."""
    spec = head.design.network
    stock = {DEFAULT_NETWORKS[use] for use in DEFAULT_NETWORKS if MACHINE_USES[use] == MACHINE_USES.get(task)}
    if parse_spec(spec)[0] in stock:
        return sibling_network(spec, task)
    return spec if head.design.task == task or (task == "detection" and model.network(spec).serves(task)) else None


def base_route(model: Model, base_id: bytes, task: str, network: Network | None) -> tuple[BaseHead, str] | None:
    """The first head that serves the task, with this network if one is given, however that is split."""
    for head in model.base_heads(base_id):
        spec = head_network(model, head, task)
        if spec and (network is None or model.network(spec).identity() == network.identity()):
            return head, spec
    return None


def _feature_route(model: Model, stream: Stream, task: str) -> Route | None:
    """The user's heads come first, then their own layers, then the task's stock layer."""
    for head in model.heads:
        for coded in stream.layers:
            if head.design.task == task and head.depends_on == coded.decoder_id.hex():
                return Route(coded, head, head.design.network)
    for layer in model.custom_layers_for(task):
        for coded in stream.layers:
            if coded.decoder_id == layer.decoder_id:
                return Route(coded, None, layer.design.network)
    if task in MACHINE_USES and (stock := stream.find(MACHINE_USES[task])):
        return Route(stock, None, sibling_network(model.machine_decoder(stock.intact()).design.network, task))
    return None


def fits(model: Model, route: Route, network: Network) -> bool:
    """Whether the route gives this network's features."""
    features = (route.head or model.machine_decoder(route.coded)).design.features
    return isinstance(network, TaskNetwork) and dict(network.feature_shapes) == features


def find_route(model: Model, stream: Stream, task: str, spec: str | None = None, skip_head: bool = False) -> Route:
    """`spec` names the network that the user wants, if any."""
    if task == "tracking":
        raise StreamError("the stream is a single image; tracking needs a clip")
    if task not in MACHINE_TASKS:
        raise UsageError(unknown("task", task, MACHINE_TASKS))
    route, base = _feature_route(model, stream, task), stream.find(Kind.BASE)
    network = model.any_network(spec) if spec else None
    if network and not network.serves(task):
        raise UsageError(f"{spec} is a network for {network.task}, not for {task}")
    if route and (base is None or network is None or fits(model, route, network)):
        return route
    if base is None:
        if task in MACHINE_USES or task == "retrieval":
            stream.need(MACHINE_USES.get(task, Kind.BASE))
        raise StreamError(f"no layer of the stream serves the task {task} with this model; it needs a trained head")
    if not skip_head and (found := base_route(model, base.intact().decoder_id, task, network)):
        return Route(base, *found)
    if not (spec := spec or STOCK_NETWORKS.get(task)):
        raise UsageError(f"the task {task} has no stock network; name one to run on the base's picture")
    return Route(base, None, spec)
