"""A new layer is one module and one row of the table. This file is such a module."""

import zlib

import numpy as np
import pytest

import vcm
from support import sliding, synthetic
from vcm.codec.layers.interface import LayerCodec, Route
from vcm.codec.layers.table import LAYERS, LayerKind, Shows


class Posterised(LayerCodec):
    """Keeps as many bits of each sample as its quality says. An inter frame holds the change."""

    def encode(self, source, gap):
        before, self.levels = self.levels if gap else 0, source.pixels >> 8 - round(self.quality)
        return zlib.compress((self.levels - before).tobytes())

    def decode(self, payload, gap):
        change = np.frombuffer(zlib.decompress(payload), np.uint8).reshape(self.size.height, self.size.width, 3)
        self.levels = change + (self.levels if gap else 0)

    def picture(self, options):
        return self.levels << 8 - round(self.quality)

    def route(self, task, network, options):
        return Route(network or self.model.network("yolox-nano"), lambda: self.picture(options))


@pytest.fixture(autouse=True)
def row():
    codec, serves = f"{__name__}:Posterised", ("detection", "tracking")
    LAYERS.append(LayerKind(200, "posterised", codec, ("posters",), serves, shows=Shows.FOR_MACHINES, in_clips=True))
    yield
    LAYERS.pop()


def test_in_an_image(astronaut):
    whole = vcm.encode(astronaut, "posters,classification", quality=4)
    assert [layer["name"] for layer in vcm.info(whole)["layers"]] == ["scene", "posterised"]
    alone = vcm.extract(whole, "posters")
    assert alone == vcm.encode(astronaut, "posters", quality=4) and "detection" in vcm.info(alone)["uses"]
    assert (vcm.decode(alone).pixels == astronaut & 0xF0).all()
    assert vcm.infer(alone, "detection")[0].label == "person"


def test_rate_control_needs_nothing_more():
    low, high = (vcm.encode(synthetic(64, 48), "posters", quality=quality) for quality in (2, 5))
    assert len(vcm.encode(synthetic(64, 48), "posters", bpp=8 * len(low) / (64 * 48))) == len(low) < len(high)


def test_in_a_clip_beside_other_layers():
    frames = list(sliding(5))
    whole = b"".join(vcm.encode_clip(frames, "posters,machines,tracking", quality=4, intra_period=3))
    assert [layer["name"] for layer in vcm.info(whole)["layers"]] == ["objects", "base", "posterised"]
    assert vcm.extract(whole, "machines") == b"".join(vcm.encode_clip(frames, "machines", quality=4, intra_period=3))
    cut = vcm.extract(whole, "posters", start=5)
    decoded = {frame.number: frame.pixels for frame in vcm.decode_clip(cut, on_loss=pytest.fail)}
    assert list(decoded) == [4, 5] and all((decoded[n] == frames[n - 1] & 0xF0).all() for n in decoded)
    assert [number for number, _ in vcm.infer_clip(cut, "tracking")] == [4, 5]


def test_a_stream_with_an_unknown_layer_is_refused_by_its_code():
    streams = vcm.encode(synthetic(8, 8), "posters"), b"".join(vcm.encode_clip([synthetic(8, 8)], "posters"))
    LAYERS[-1] = LayerKind(201, "other", "", ())
    for data in streams:
        with pytest.raises(vcm.StreamError, match="kind 200"):
            vcm.info(data)
