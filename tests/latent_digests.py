"""Prints a digest of every latent in the golden streams. The tests run it under different CPU settings."""

import io
import json
import sys
from pathlib import Path

import torch

import vcm
from vcm.codec.clip_decoder import ObjectsDecoder
from vcm.codec.stream.clip_container import ClipReader
from vcm.codec.stream.container import PICTURE_KINDS, Stream
from vcm.core.tensors import tensor_digest


def latents(model, data):
    stream, found = Stream.from_bytes(data), {}
    for layer in stream.layers:
        if layer.kind not in PICTURE_KINDS:
            found[layer.kind.label] = model.read_latent(stream, layer)[1] * 64
        elif layer.kind.label != "picture-vvc":
            found["low"], found["details"] = model.picture_decoder(layer).read_latents(
                layer.payload, stream.size, layer.quality
            )
    return {name: value.long() for name, value in found.items()}


def clip_latents(model, data):
    decoder = ObjectsDecoder(model, ClipReader(io.BytesIO(data)))
    return {str(frame): (latent * 64).long() for frame, latent in decoder.latents(sys.exit)}


def digests():
    model, paths = vcm.Model(), sorted(Path(__file__).with_name("golden").glob("*.vcm"))
    return {
        path.name: tensor_digest((clip_latents if "clip" in path.name else latents)(model, path.read_bytes()))
        for path in paths
    }


if __name__ == "__main__":
    torch.set_num_threads(int(sys.argv[1]))
    print(json.dumps(digests(), indent=1))
