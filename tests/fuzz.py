"""Fuzzes both containers and the entropy decoder with atheris. Anything but a StreamError is a finding.

python tests/fuzz.py -max_total_time=1200
"""

import contextlib
import io
import sys
from dataclasses import replace
from pathlib import Path

import atheris
import torch

import vcm.codec.layers.features.codec  # Imported first, so that torch and the other libraries are not instrumented.

for name in [name for name in sys.modules if name == "vcm" or name.startswith("vcm.")]:
    del sys.modules[name]
with atheris.instrument_imports(include=["vcm"]):
    import latent_digests
    import vcm
    from vcm.codec.bitstream.clip_container import packet_bytes
    from vcm.codec.bitstream.clip_reader import ClipReader
    from vcm.codec.bitstream.container import Stream
    from vcm.codec.bitstream.headers import Payload, checksum
    from vcm.codec.layers.table import LAYERS
    from vcm.codec.model import shipped_model
    from vcm.core.types import Size

TESTS = Path(__file__).parent
IMAGES = [Stream.from_bytes(path.read_bytes()) for path in sorted(TESTS.glob("golden*/image-*.vcm"))]
CLIPS = [list(ClipReader(io.BytesIO(path.read_bytes()))) for path in sorted(TESTS.glob("golden*/clip*.vcm"))]


def spliced(original, data):
    """The garbage laid over a part of the original, or put in place of its end."""
    at = data.ConsumeIntInRange(0, len(original))
    keeps_the_rest, garbage = data.ConsumeBool(), data.ConsumeBytes(data.remaining_bytes())
    return original[:at] + garbage + original[at + len(garbage) :] * keeps_the_rest


def container(data):
    wholes = [*(b"".join(map(packet_bytes, clip)) for clip in CLIPS), *(image.to_bytes() for image in IMAGES)]
    stream = spliced(data.PickValueInList(wholes), data)
    vcm.info(stream)
    vcm.extract(stream, on_loss=id)


def image_payload(data):
    stream, model = data.PickValueInList(IMAGES), shipped_model()
    layer = data.PickValueInList(list(stream.layers))
    layer = replace(layer, quality=1 + data.ConsumeIntInRange(0, 160) / 32) if data.ConsumeBool() else layer
    layer = replace(layer, payload=spliced(layer.payload, data))
    if layer.kind.name == "picture-vvc":
        vcm.decode(replace(stream, layers=(layer,)).to_bytes())
    else:
        under = [one for one in stream.layers if one.kind.name == layer.kind.depends_on]
        latent_digests.latents(model, replace(stream, layers=(*under, layer)).to_bytes())


def image_header(data):
    """Any layers, as any kinds, at any small size, all behind valid checksums."""
    size = Size(*(data.ConsumeIntInRange(1, 300) for _ in range(2)))
    layers = [layer for stream in IMAGES for layer in stream.layers]
    chosen = [data.PickValueInList(layers) for _ in range(data.ConsumeIntInRange(1, 3))]
    chosen = [replace(one, kind=data.PickValueInList(LAYERS)) if data.ConsumeBool() else one for one in chosen]
    chosen = [replace(one, payload=b"") if data.ConsumeBool() else one for one in chosen]
    stream = Stream(size, tuple(chosen)).to_bytes()
    vcm.info(stream)
    vcm.decode(stream) if data.ConsumeBool() else vcm.infer(stream, "detection")


def read_clip(stream, layer):
    list(latent_digests.decoded(shipped_model(), stream, layer.kind.name))


def clip_structure(data):
    """Packets in any order, and a header with garbage in its fields, all behind valid checksums."""
    clip = data.PickValueInList(CLIPS)
    entry = bytearray(packet_bytes(clip[0])[:-2])
    entry[data.ConsumeIntInRange(3, len(entry) - 1)] = data.ConsumeIntInRange(0, 255)
    packets = [packet_bytes(data.PickValueInList(clip)) for _ in range(data.ConsumeIntInRange(0, 5))]
    stream = bytes(entry) + checksum(entry).to_bytes(2, "big") + b"".join(packets)
    vcm.info(stream)
    read_clip(stream, data.PickValueInList(list(clip[0].layers)))


def clip_payload(data):
    clip = data.PickValueInList(CLIPS)
    which = data.PickValueInList([n for n, packet in enumerate(clip) if isinstance(packet, Payload)])
    packets = [*clip[:which], replace(clip[which], data=spliced(clip[which].data, data))]
    read_clip(b"".join(map(packet_bytes, packets)), packets[-1].layer)


def one_input(raw):
    data = atheris.FuzzedDataProvider(raw)
    with contextlib.suppress(vcm.StreamError):
        data.PickValueInList([container, image_header, image_payload, clip_structure, clip_payload])(data)


if __name__ == "__main__":
    torch.set_num_threads(1)
    vcm.infer(IMAGES[0].to_bytes(), "detection")  # So that loading the model does not pass for a slow input.
    # Atheris never frees the result of a comparison, so memory creeps up by about 3 GB in 20 minutes.
    atheris.Setup([*sys.argv, "-len_control=0", "-max_len=256", "-timeout=20", "-rss_limit_mb=8192"], one_input)
    atheris.Fuzz()
