"""The whole line on the photos that scikit-image ships: streams, predictions, anchors and a report."""

import json
from importlib.resources import files
from pathlib import Path

from vcm.api.images import decode, encode, infer
from vcm.api.streams import extract
from vcm.data.images import write_image
from vcm.evaluation.run import evaluate
from vcm.report.write import write_report
from vcm.system.files import PathLike, make_folder, write_atomically

PHOTOS = (
    "astronaut.png",
    "camera.png",
    "chelsea.png",
    "coffee.png",
    "rocket.jpg",
    "motorcycle_left.png",
    "motorcycle_right.png",
)
CODECS = ("vcm", "vvc:preset=faster")
TASKS = ("detection", "segmentation", "classification")


def run_demo(output: PathLike, *, progress: bool = True) -> Path:
    """Write a report, and one photo's streams with what they decode to. Gives the report's path."""
    folder = make_folder(output)
    photos = folder / "photos"
    for name in PHOTOS:
        write_atomically(photos / name, (files("skimage") / "data" / name).read_bytes())
    _write_streams(photos / PHOTOS[0], folder / "streams")
    for task in TASKS:
        evaluate(task=task, data=photos, codecs=list(CODECS), output=folder / task, progress=progress)
    return write_report([folder / task for task in TASKS], folder)


def _write_streams(photo: Path, folder: Path) -> None:
    whole = encode(photo)
    for name, stream in {"all": whole, "objects": extract(whole, "detection")}.items():
        write_atomically(folder / f"{photo.stem}-{name}.vcm", stream)
        write_image(folder / f"{photo.stem}-{name}.png", decode(stream).pixels)
    predictions = {task: [prediction.to_row() for prediction in infer(whole, task)] for task in TASKS}
    write_atomically(folder / f"{photo.stem}.json", json.dumps(predictions, indent=1))
