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

import vcm.codec.model  # Imported first, so that torch and the other libraries are not instrumented.

for name in [name for name in sys.modules if name == "vcm" or name.startswith("vcm.")]:
    del sys.modules[name]
with atheris.instrument_imports(include=["vcm"]):
    import vcm
    from vcm.api import shipped_model
    from vcm.codec import clip_uses, uses  # noqa: F401
    from vcm.codec.clip_container import ClipReader, Objects, Pictures
    from vcm.codec.clip_decoder import ObjectsDecoder, decode_pictures
    from vcm.codec.container import PICTURE_KINDS, Kind, Stream

GOLDEN = Path(__file__).with_name("golden")
IMAGES = [Stream.from_bytes(path.read_bytes()) for path in sorted(GOLDEN.glob("image-*.vcm"))]
PACKETS = list(ClipReader(io.BytesIO((GOLDEN / "clip.vcm").read_bytes())))


def spliced(original, data):
    """The garbage laid over a part of the original, or put in place of its end."""
    at = data.ConsumeIntInRange(0, len(original))
    keeps_the_rest, garbage = data.ConsumeBool(), data.ConsumeBytes(data.remaining_bytes())
    return original[:at] + garbage + original[at + len(garbage) :] * keeps_the_rest


def container(data):
    whole = data.PickValueInList([IMAGES[0].to_bytes(), b"".join(packet.to_bytes() for packet in PACKETS)])
    stream = spliced(whole, data)
    vcm.info(stream)
    vcm.extract(stream, "all")


def image_payload(data):
    stream, model = data.PickValueInList(IMAGES), shipped_model()
    layer = data.PickValueInList(list(stream.layers))
    layer = replace(layer, quality=1 + data.ConsumeIntInRange(0, 160) / 32) if data.ConsumeBool() else layer
    layer = replace(layer, payload=spliced(layer.payload, data))
    if layer.kind == Kind.PICTURE_VVC:
        vcm.decode(replace(stream, layers=(layer,)).to_bytes())
    elif layer.kind in PICTURE_KINDS:
        model.picture.read_latents(layer.payload, stream.size, layer.quality)
    else:
        model.read_latent(stream, layer)


def clip_payload(data):
    which = data.PickValueInList([n for n, packet in enumerate(PACKETS) if isinstance(packet, Objects | Pictures)])
    packets = [*PACKETS[:which], replace(PACKETS[which], payload=spliced(PACKETS[which].payload, data))]
    reader = ClipReader(io.BytesIO(b"".join(packet.to_bytes() for packet in packets)))
    if isinstance(packets[-1], Pictures):
        list(decode_pictures(reader, id))
    else:
        list(ObjectsDecoder(shipped_model(), reader).latents(id))


def one_input(raw):
    data = atheris.FuzzedDataProvider(raw)
    with contextlib.suppress(vcm.StreamError):
        data.PickValueInList([container, image_payload, clip_payload])(data)


if __name__ == "__main__":
    torch.set_num_threads(1)
    atheris.Setup([*sys.argv, "-timeout=20", "-rss_limit_mb=2048"], one_input)
    atheris.Fuzz()
