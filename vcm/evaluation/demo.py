"""The whole line on photos that our dependencies ship: streams, predictions, anchors and a report."""

import io
import json
from contextlib import suppress
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

from PIL import Image

from vcm.api.images import decode, encode, infer
from vcm.api.streams import extract
from vcm.core.errors import VcmError
from vcm.core.registry import DEFAULT_NETWORKS, make_codec
from vcm.data.labels.formats import open_dataset
from vcm.evaluation.config import EvalConfig
from vcm.evaluation.examples import make_panel
from vcm.evaluation.run import evaluate_dataset
from vcm.report.folder import REPORT_FILES, ResultsFolder
from vcm.report.merge import load_sections
from vcm.report.options import ReportOptions
from vcm.report.results import Example
from vcm.report.write import write_sections
from vcm.system.files import PathLike, make_folder

PHOTOS = (
    "astronaut.png",
    "camera.png",
    "chelsea.png",
    "coffee.png",
    "grace_hopper.jpg",
    "motorcycle_left.png",
    "rocket.jpg",
)
BASE = "vcm:layer=base"
CODECS = ("vcm", "jpeg")
ANCHORS = ("vvc:preset=faster", "avif", "webp")
"""The best first."""
TASKS = ("detection", "picture")
"""On so few photos, other tasks' scores move in steps too coarse to tell anything."""


def run_demo(output: PathLike, *, progress: bool = True) -> Path:
    """Write a report, and one photo's streams with what they decode to. Gives the report's path."""
    folder = make_folder(output)
    photos = folder / "photos"
    ResultsFolder(folder).refuse_foreign(REPORT_FILES)
    ResultsFolder(folder).write({f"photos/{name}": _sample(name) for name in PHOTOS}, renewed=["photos"])
    lead, streams = _one_stream(photos / PHOTOS[0])
    ResultsFolder(folder).write({f"streams/{name}": content for name, content in streams.items()}, renewed=["streams"])
    anchor = _best_anchor()
    missing = f"No VVC encoder was found, so the anchor is {anchor}, which is weaker. See VCM_FFMPEG in the manual."
    for task in TASKS:
        dataset = open_dataset(photos, task)
        dataset = replace(dataset, notes=[*dataset.notes, *[missing] * (anchor != ANCHORS[0])])
        codecs = [*[BASE] * (task != "picture"), CODECS[0], anchor, *CODECS[1:]]
        config = EvalConfig(task=task, data=str(photos), codecs=codecs, output=folder / task, anchor=anchor)
        evaluate_dataset(config, dataset, progress)
    sections = load_sections([folder / task for task in TASKS])
    return write_sections(sections, folder, ReportOptions(anchor=anchor), lead=lead)


def _sample(name: str) -> bytes:
    photo = files("skimage") / "data" / name
    return (photo if photo.is_file() else files("matplotlib") / "mpl-data" / "sample_data" / name).read_bytes()


def _best_anchor() -> str:
    for spec in ANCHORS[:-1]:
        with suppress(VcmError):
            make_codec(spec).identity()
            return spec
    return ANCHORS[-1]


def _one_stream(photo: Path) -> tuple[Example, dict[str, bytes | str]]:
    """A stream, what can be cut from it, and the base's predictions: as panels for the report, and as files."""
    whole = encode(photo, ["machines", "picture", "detection"], quality=3)
    uses = {"base": "machines", "picture": "picture", "objects": "detection"}
    streams = {"all": whole} | {name: extract(whole, use) for name, use in uses.items()}
    pictures = {name: decode(stream).pixels for name, stream in streams.items()}
    kept: dict[str, bytes | str] = {}
    for name, stream in streams.items():
        Image.fromarray(pictures[name]).save(png := io.BytesIO(), "PNG")
        kept |= {f"{photo.stem}-{name}.vcm": stream, f"{photo.stem}-{name}.png": png.getvalue()}
    predictions = {task: infer(streams["base"], task) for task in DEFAULT_NETWORKS}
    rows = {task: [one.to_row() for one in found] for task, found in predictions.items()}
    kept[f"{photo.stem}.json"] = json.dumps(rows, indent=1)
    base, picture = (f"{len(streams[name]):,} bytes" for name in ("base", "picture"))
    panels = [
        make_panel("picture", f"The base's picture, for any network: {base}", pictures["base"], None),
        *(
            make_panel(task, f"{task.capitalize()} from the base", pictures["base"], found)
            for task, found in predictions.items()
        ),
        make_panel("picture", f"The picture for people, with the base: {picture}", pictures["picture"], None),
    ]
    return Example(name="One stream, for networks and for people", panels=panels), kept
