"""Images and small datasets for the tests."""

import json
import os
import re
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageDraw

from vcm.core.types import Size
from vcm.data.images import read_image, resize, size_of, write_image

ROOT = Path(__file__).parent.parent
GOLDEN = ROOT / "tests" / "golden"
SHARED = ROOT.parent / "shared" / "data"
QUICK_VVC = "vvc:preset=faster,scale=100+50,qp=32+42"

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="needs the measuring sets in ../shared/data")
needs_vtm = pytest.mark.skipif(
    "VCM_TEST_VTM" not in os.environ, reason="set VCM_TEST_VTM to a folder with EncoderApp, DecoderApp and cfg/"
)


def vtm_spec(configuration):
    folder, cfg = os.environ["VCM_TEST_VTM"], configuration.removeprefix("all-").replace("-", "")
    programs = f"encoder={folder}/EncoderApp,decoder={folder}/DecoderApp"
    return f"vtm:{programs},cfg={folder}/cfg/encoder_{cfg}_vtm.cfg,configuration={configuration}"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def photo(name, long_side):
    image = read_image(files("skimage") / "data" / name)
    return resize(image, Size(*(side * long_side // max(image.shape) for side in size_of(image))))


def synthetic(width, height, seed=0):
    """Gradients, discs and grain, from integer arithmetic alone."""
    y, x = np.mgrid[:height, :width]
    image = np.stack([x * 255 // max(width, 2), y * 255 // max(height, 2), (x // 12 + y // 12 + seed) % 2 * 90 + 60], 2)
    for number in range(1, 5):
        centre_x, centre_y = width * (number * 37 + seed * 11) // 100 % width, height * number // 5
        image[(x - centre_x) ** 2 + (y - centre_y) ** 2 < (min(width, height) // 6) ** 2] = (
            60 * number,
            200,
            250 - 60 * number,
        )
    return (image + ((x * 7919 + y * 104729 + x * y) % 9 - 4)[..., None]).clip(0, 255).astype(np.uint8)


def write_coco(folder):
    from vcm.core.registry import make_network

    network, images, annotations = make_network("yolox-nano-mask"), [], []
    for number, name in enumerate(
        ("astronaut.png", "camera.png", "chelsea.png", "coffee.png", "motorcycle_left.png"), 1
    ):
        image = photo(name, 256)
        write_image(folder / "images" / name, image)
        images.append({"id": number, "file_name": name, **size_of(image)._asdict()})
        for found in network.predict(image, size_of(image))[:2]:
            record = {"category_id": found.category_id, "bbox": found.bbox, "segmentation": found.segmentation}
            annotations.append({"id": len(annotations) + 1, "image_id": number, "iscrowd": 0, "area": 100, **record})
    categories = [{"id": number, "name": name} for number, name in network.categories.items()]
    (folder / "instances.json").write_text(
        json.dumps({"images": images, "annotations": annotations, "categories": categories})
    )
    return folder


def screenshot():
    page = Image.new("RGB", (200, 90), "white")
    ImageDraw.Draw(page).multiline_text((4, 4), "vcm encode photo.jpg --for machines\n" * 6, "black")
    return np.array(page)


def sliding(count, width=128, height=48, picture=None):
    """Frames of a still background with a picture that slides two pixels a frame."""
    background, picture = (
        synthetic(width, height),
        synthetic(height // 2, height // 2, 3) if picture is None else picture,
    )
    for number in range(count):
        frame = background.copy()
        frame[-len(picture) :, 2 * number : 2 * number + picture.shape[1]] = picture
        yield frame


def write_sequence(folder, count):
    """A MOTChallenge sequence of one person, whose box is model-labelled in the first frame."""
    from vcm.core.registry import make_network

    frames = list(sliding(count, 416, 128, photo("astronaut.png", 128)))
    x, y, width, height = make_network("yolox-nano").predict(frames[0], Size(416, 128))[0].bbox
    for number, frame in enumerate(frames, 1):
        write_image(folder / "img1" / f"{number:06}.png", frame)
    (folder / "seqinfo.ini").write_text(f"[Sequence]\nimDir=img1\nframeRate=25\nseqLength={count}\n")
    (folder / "gt").mkdir()
    rows = [f"{n + 1},7,{x + 2 * n},{y},{width},{height},1,-1,-1,-1\n" for n in range(count)]
    (folder / "gt" / "gt.txt").write_text("".join(rows))
    return folder
