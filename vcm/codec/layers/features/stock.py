"""Which stock networks share a front, and so a feature layer or a head."""

from vcm.codec.layers.table import LAYERS
from vcm.core.options import parse_spec
from vcm.core.registry import DEFAULT_NETWORKS, sibling_network


def stock_sibling(spec: str, task: str | None) -> str | None:
    """The stock network for the task, split where `spec` is, if `spec` is a stock network with the same front."""
    tasks = next((kind.made_for for kind in LAYERS if task in kind.made_for), ())
    return sibling_network(spec, task) if parse_spec(spec)[0] in map(DEFAULT_NETWORKS.get, tasks) else None
