"""The whole line on photos that our dependencies ship: streams, predictions, anchors and a report."""

import json
from contextlib import suppress
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

from vcm.api.images import decode, encode, infer
from vcm.api.streams import extract
from vcm.core.errors import VcmError
from vcm.core.registry import DEFAULT_NETWORKS, make_codec
from vcm.data.images import write_image
from vcm.data.labels.formats import open_dataset
from vcm.evaluation.config import EvalConfig
from vcm.evaluation.run import evaluate_dataset
from vcm.report.write import write_report
from vcm.system.files import PathLike, make_folder, write_atomically

PHOTOS = (
    "astronaut.png",
    "camera.png",
    "chelsea.png",
    "coffee.png",
    "grace_hopper.jpg",
    "motorcycle_left.png",
    "rocket.jpg",
)
CODECS = ("vcm", "jpeg")
ANCHORS = ("vvc:preset=faster", "avif", "webp")
"""The best first."""
TASKS = ("detection", "picture")
"""On so few photos, other tasks' scores move in steps too coarse to tell anything."""


def run_demo(output: PathLike, *, progress: bool = True) -> Path:
    """Write a report, and one photo's streams with what they decode to. Gives the report's path."""
    folder = make_folder(output)
    photos = folder / "photos"
    for name in PHOTOS:
        write_atomically(photos / name, _sample(name))
    _write_streams(photos / PHOTOS[0], folder / "streams")
    anchor = _best_anchor()
    missing = f"No VVC encoder was found, so the anchor is {anchor}, which is weaker. See VCM_FFMPEG in the manual."
    for task in TASKS:
        dataset = open_dataset(photos, task)
        dataset = replace(dataset, notes=[*dataset.notes, *[missing] * (anchor != ANCHORS[0])])
        codecs = [CODECS[0], anchor, *CODECS[1:]]
        config = EvalConfig(task=task, data=str(photos), codecs=codecs, output=folder / task, anchor=anchor)
        evaluate_dataset(config, dataset, progress)
    return write_report([folder / task for task in TASKS], folder, anchor=anchor)


def _sample(name: str) -> bytes:
    photo = files("skimage") / "data" / name
    return (photo if photo.is_file() else files("matplotlib") / "mpl-data" / "sample_data" / name).read_bytes()


def _best_anchor() -> str:
    for spec in ANCHORS[:-1]:
        with suppress(VcmError):
            make_codec(spec).identity()
            return spec
    return ANCHORS[-1]


def _write_streams(photo: Path, folder: Path) -> None:
    whole = encode(photo)
    for name, stream in {"all": whole, "objects": extract(whole, "detection")}.items():
        write_atomically(folder / f"{photo.stem}-{name}.vcm", stream)
        write_image(folder / f"{photo.stem}-{name}.png", decode(stream).pixels)
    predictions = {task: [prediction.to_row() for prediction in infer(whole, task)] for task in DEFAULT_NETWORKS}
    write_atomically(folder / f"{photo.stem}.json", json.dumps(predictions, indent=1))
