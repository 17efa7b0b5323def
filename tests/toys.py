"""The shipped configs, shrunk until they train in seconds."""

from support import ROOT

SMALL = {"batch": 2, "bfloat16": False, "snapshot": None, "progress": False}
PICTURE = {
    **SMALL,
    "prior": {"finest": 16, "others": 16},
    "restoration": {"widths": [8, 16, 16], "blocks": [1, 1, 1]},
    "crop": 48,
    "statistics_batches": 2,
}
JURY = {"seats": [{"teacher": "efficientnet-lite0:split=2", "weight": 0.002, "scales": [1, 1]}], "pixel_weight": 0.003}
BASE = {
    **SMALL,
    "sizes": {
        "gate": [8, 8],
        "prior": [8, 16, 16],
        "decoder": {"widths": [8, 16, 16, 16], "down": [0, 0, 1], "up": [0, 1, 0]},
    },
    "jury": JURY,
    "lambdas": [23, 0.09],  # Those at which the nominal steps suit this jury, which is mostly squared error.
    "crop": 64,
    "long_side": [128, 256],
    "statistics_batches": 2,
}


def config(name):
    return ROOT / "configs" / "train" / f"{name}.yaml"


def train(name, photos, folders, settings, **more):
    import vcm

    return vcm.train(config(name), data=photos, output=folders.mktemp(name) / f"{name}.safetensors", **settings | more)
