"""The whole pipeline on photos that our dependencies ship: streams, predictions, anchors and a report."""

import io
import json
from contextlib import suppress
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

from PIL import Image, ImageOps

from vcm.api.images import decode, encode, infer
from vcm.api.streams import extract
from vcm.core.errors import VcmError
from vcm.core.options import parse_spec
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

PHOTOS = ("coffee.png", "astronaut.png", "camera.png", "chelsea.png", "grace_hopper.jpg")
"""The stock detector is right about each, so agreeing with it means something. The classifier knows the first too."""
SIDE = 416
"""What the stock detector sees. Larger photos would only take longer."""
BASE = "vcm:layer=base"
CODECS = ("vcm", "jpeg")
ANCHORS = ("vvc:preset=faster", "avif", "webp")
"""The best first."""
TASKS = ("detection", "picture")
"""On so few photos, other tasks' scores move in steps too coarse to tell anything."""


def run_demo(output: PathLike, *, progress: bool = True) -> Path:
    """Evaluate a few sample photos, and keep one photo's stream with what it decodes to.

    Args:
        output: The folder to write into.
        progress: Whether to show progress bars.

    Returns:
        The path of the HTML report.

    Example:
        >>> webbrowser.open(vcm.run_demo("vcm-demo").resolve().as_uri())
    """
    folder = make_folder(output)
    ResultsFolder(folder).refuse_foreign(REPORT_FILES)
    originals = {f"originals/{Path(name).stem}.png": _sample(name) for name in PHOTOS}
    ResultsFolder(folder).write(originals, renewed=["originals"])
    lead, streams = _one_stream(folder / next(iter(originals)))
    ResultsFolder(folder).write({f"streams/{name}": content for name, content in streams.items()}, renewed=["streams"])
    anchor, photos = _best_anchor(), folder / "originals"
    options = ReportOptions(anchor=parse_spec(anchor)[0])
    missing = f"No VVC encoder was found, so the anchor is {anchor}, which is weaker. See VCM_FFMPEG in the manual."
    for task in TASKS:
        dataset = open_dataset(photos, task)
        dataset = replace(dataset, notes=[*dataset.notes, *[missing] * (anchor != ANCHORS[0])])
        others = [anchor, *CODECS[1:]]
        codecs = [CODECS[0], *map(_unscaled, others)] if task == "picture" else [BASE, CODECS[0], *others]
        config = EvalConfig(task=task, data=str(photos), codecs=codecs, output=folder / task, anchor=options.anchor)
        evaluate_dataset(config, dataset, progress)
    sections = load_sections([folder / task for task in TASKS])
    return write_sections(sections, folder, options, lead=lead)


def _unscaled(spec: str) -> str:
    """Pictures are compared at full size, so other scales would only take time."""
    name, options = parse_spec(spec)
    return f"{name}:{','.join(map('='.join, (options | {'scale': '100'}).items()))}"


def _png(picture: Image.Image) -> bytes:
    picture.save(buffer := io.BytesIO(), "PNG")
    return buffer.getvalue()


def _sample(name: str) -> bytes:
    photo = files("skimage") / "data" / name
    data = (photo if photo.is_file() else files("matplotlib") / "mpl-data" / "sample_data" / name).read_bytes()
    return _png(ImageOps.contain(Image.open(io.BytesIO(data)), (SIDE, SIDE), Image.Resampling.LANCZOS))


def _best_anchor() -> str:
    for spec in ANCHORS[:-1]:
        with suppress(VcmError):
            make_codec(spec).identity()
            return spec
    return ANCHORS[-1]


def _one_stream(photo: Path) -> tuple[Example, dict[str, bytes | str]]:
    """A default stream, its base layer alone, and the predictions from that: as panels, and as files."""
    whole = encode(photo)
    streams = {"base": extract(whole, "machines"), "picture": whole}
    pictures = {name: decode(stream).pixels for name, stream in streams.items()}
    kept: dict[str, bytes | str] = {}
    for name, stream in streams.items():
        kept |= {f"{photo.stem}-{name}.vcm": stream, f"{photo.stem}-{name}.png": _png(Image.fromarray(pictures[name]))}
    predictions = {task: infer(streams["base"], task) for task in DEFAULT_NETWORKS}
    rows = {task: [one.to_row() for one in found] for task, found in predictions.items()}
    kept[f"{photo.stem}.json"] = json.dumps(rows, indent=1)
    base, both = (f"{len(stream):,} bytes" for stream in streams.values())
    panels = [
        make_panel("picture", f"The base layer, for networks: {base}", pictures["base"], None),
        *(
            make_panel(task, f"{task.capitalize()} from the base layer", pictures["base"], found)
            for task, found in predictions.items()
        ),
        make_panel("picture", f"With the enhancement layer, for people: {both}", pictures["picture"], None),
    ]
    return Example(name="One stream, for networks and for people", panels=panels), kept
