"""A layered learned image codec for machines, and its evaluation against VVC. See docs/python.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from vcm.api.analysis import analyse
    from vcm.api.clips import Frame, decode_clip, encode_clip, infer_clip
    from vcm.api.findings import Findings
    from vcm.api.images import Picture, decode, encode, infer
    from vcm.api.search import Match, SearchIndex, search
    from vcm.api.server import Server
    from vcm.api.streams import extract, info, record
    from vcm.benchmark import bench
    from vcm.camera.encoder import send
    from vcm.camera.export import export
    from vcm.codec.model import Model
    from vcm.codec.pipeline.region_sources import Regions
    from vcm.core.errors import StreamError, UsageError, VcmError, VcmWarning
    from vcm.core.function_network import FunctionNetwork
    from vcm.core.interfaces import Codec, DecodedFrame, FeatureShape, Network, PixelNetwork, TaskNetwork, Traceable
    from vcm.core.types import Pixels, Prediction, Size
    from vcm.data.drawing import draw_boxes
    from vcm.evaluation.demo import run_demo
    from vcm.evaluation.drift import drift
    from vcm.evaluation.run import evaluate
    from vcm.metrics.bdrate import BdRate, bd_rate
    from vcm.report.results import Results
    from vcm.report.write import write_report
    from vcm.training.finetune import finetune
    from vcm.training.run import train

# Imported on first use, so that `import vcm` and `vcm --help` stay quick.
_MODULES = {
    "vcm.api.images": ("Picture", "decode", "encode", "infer"),
    "vcm.api.clips": ("Frame", "decode_clip", "encode_clip", "infer_clip"),
    "vcm.api.search": ("Match", "SearchIndex", "search"),
    "vcm.api.streams": ("extract", "info", "record"),
    "vcm.api.analysis": ("analyse",),
    "vcm.api.findings": ("Findings",),
    "vcm.api.server": ("Server",),
    "vcm.camera.encoder": ("send",),
    "vcm.data.drawing": ("draw_boxes",),
    "vcm.benchmark": ("bench",),
    "vcm.camera.export": ("export",),
    "vcm.codec.model": ("Model",),
    "vcm.codec.pipeline.region_sources": ("Regions",),
    "vcm.evaluation.demo": ("run_demo",),
    "vcm.core.errors": ("StreamError", "UsageError", "VcmError", "VcmWarning"),
    "vcm.report.results": ("Results",),
    "vcm.evaluation.drift": ("drift",),
    "vcm.evaluation.run": ("evaluate",),
    "vcm.core.interfaces": (
        "Codec",
        "DecodedFrame",
        "FeatureShape",
        "Network",
        "PixelNetwork",
        "TaskNetwork",
        "Traceable",
    ),
    "vcm.core.function_network": ("FunctionNetwork",),
    "vcm.metrics.bdrate": ("BdRate", "bd_rate"),
    "vcm.report.write": ("write_report",),
    "vcm.training.finetune": ("finetune",),
    "vcm.training.run": ("train",),
    "vcm.core.types": ("Pixels", "Prediction", "Size"),
}

__all__ = [
    "BdRate",
    "Codec",
    "DecodedFrame",
    "FeatureShape",
    "Findings",
    "Frame",
    "FunctionNetwork",
    "Match",
    "Model",
    "Network",
    "Picture",
    "PixelNetwork",
    "Pixels",
    "Prediction",
    "Regions",
    "Results",
    "SearchIndex",
    "Server",
    "Size",
    "StreamError",
    "TaskNetwork",
    "Traceable",
    "UsageError",
    "VcmError",
    "VcmWarning",
    "analyse",
    "bd_rate",
    "bench",
    "decode",
    "decode_clip",
    "draw_boxes",
    "drift",
    "encode",
    "encode_clip",
    "evaluate",
    "export",
    "extract",
    "finetune",
    "infer",
    "infer_clip",
    "info",
    "record",
    "run_demo",
    "search",
    "send",
    "train",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name == "nn":
        return import_module("vcm.nn")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'vcm' has no attribute {name!r}")
