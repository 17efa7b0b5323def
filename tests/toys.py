"""The shipped configs, shrunk until they train in seconds."""

from fractions import Fraction

from support import ROOT, sliding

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
    "emphasis": None,
    "lambdas": [23, 0.09],  # Those at which the nominal steps suit this jury, which is mostly squared error.
    "crop": 64,
    "long_side": [128, 256],
    "statistics_batches": 2,
}
_RUNS = {
    **{key: value for key, value in SMALL.items() if key != "bfloat16"},
    "crop": 64,
    "frames": 4,
    "long_side": [128, 256],
    "synthetic_share": 0.7,
    "statistics_batches": 2,
    "steps": 24,
    "learning_rate": 0.03,
}
INTER = {**_RUNS, "priors": [8, 8, 8], "correctors": [8, 8, 8]}
BASE_INTER = {**_RUNS, "widths": [8, 8, 8]}


def write_clips(folder):
    from vcm.data.video.writer import write_clip

    for name in "ab":
        write_clip(folder / f"{name}.y4m", enumerate(sliding(4)), Fraction(30))
    return folder


def config(name):
    return ROOT / "configs" / "train" / f"{name}.yaml"


def train(name, data, folders, settings, **more):
    import vcm

    return vcm.train(config(name), data=data, output=folders.mktemp(name) / f"{name}.safetensors", **settings | more)
