"""Images of one bright box, a network that finds it, and two plug-in codecs."""

import numpy as np

import vcm
from vcm.core import registry
from vcm.data.images import write_image
from vcm_anchors.pillow_codecs import Jpeg

JPEG = "jpeg:quality=5+80,scale=100"


def spot(level: int = 128, task: str = "detection", side: int = 0):
    """Finds the box around what is brighter than `level`, and takes two of its corners for keypoints."""

    def find(image):
        rows, columns = np.nonzero(image[..., 1] > level)
        if len(rows):
            left, top, right, bottom = columns.min(), rows.min(), columns.max() + 1, rows.max() + 1
            keypoints = [left, top, 1, right, bottom, 1] * 8 + [left, bottom, 0.1] if task == "pose" else None
            yield vcm.Prediction(0, "spot", 0.9, [left, top, right - left, bottom - top], keypoints=keypoints)

    return vcm.FunctionNetwork(find, task, ["spot"], long_side=side or None)


class Filtered(Jpeg):
    def __init__(self, dim: bool = False):
        super().__init__((80,), (100,))
        self._dim = dim

    def decoder_identity(self):
        return {"filter": "dim"} if self._dim else {}

    def decode(self, data):
        return super().decode(data) // (4 if self._dim else 1)


class Picky(Jpeg):
    """Serves one network, as a feature layer does."""

    codes_features = True

    def prepare(self, task, network):
        if network.identity() != registry.make_network("spot").identity():
            raise vcm.UsageError("picky: not its network")


PLUG_INS = {"network": {"spot": spot}, "codec": {"filtered": Filtered, "picky": Picky}}


def write_spots(folder, sizes):
    for number, (width, height) in enumerate(sizes):
        image = np.zeros((height, width, 3), np.uint8)
        image[height // 4 : height * 3 // 4, width // 4 + number : width * 3 // 4] = 230
        write_image(folder / f"{number}.png", image)


def scores(results):
    return [(point.bpp, point.metrics) for curve in results.curves for point in curve.points]
