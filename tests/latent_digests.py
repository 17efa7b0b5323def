"""Prints a digest of every latent in the golden streams. The tests run it under different CPU settings."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

import vcm
from vcm.codec.bitstream.clip_container import ClipReader
from vcm.codec.bitstream.container import PICTURE_KINDS, Kind, Stream
from vcm.codec.pipeline.clip_base_decoder import BaseDecoder
from vcm.codec.pipeline.clip_decoder import ObjectsDecoder
from vcm.core.tensors import tensor_digest

OTHER_PROCESSORS = [
    (
        1,
        {
            "ATEN_CPU_CAPABILITY": "default",
            "ONEDNN_MAX_CPU_ISA": "SSE41",
            "MKL_ENABLE_INSTRUCTIONS": "SSE4_2",
            "OPENBLAS_CORETYPE": "Nehalem",
        },
    ),
    (3, {"ONEDNN_MAX_CPU_ISA": "AVX", "OPENBLAS_CORETYPE": "Sandybridge", "OPENBLAS_NUM_THREADS": "3"}),
]


def latents(model, data):
    stream, found = Stream.from_bytes(data), {}
    for layer in stream.layers:
        if layer.kind == Kind.BASE:
            found["base low"], found["base details"] = model.read_base(stream)[1].levels[0].each(torch.from_numpy)
        elif layer.kind == Kind.REFINEMENT:
            picture, given = model.refinement_decoder(stream, layer)
            found["low"], found["details"] = picture.read_latents(layer.payload, stream.size, layer.quality, given)
        elif layer.kind not in PICTURE_KINDS:
            found[layer.kind.label] = model.read_latent(stream, layer)[1] * 64
        elif layer.kind.label != "picture-vvc":
            found["low"], found["details"] = model.picture_decoder(layer).read_latents(
                layer.payload, stream.size, layer.quality
            )
    return {name: value.long() for name, value in found.items()}


def clip_latents(model, data):
    if (reader := ClipReader(io.BytesIO(data))).first.picture_is_learned:
        found = BaseDecoder(model, reader).picture_latents(sys.exit)
        return {
            str(frame): torch.from_numpy(np.concatenate(coder.reference.levels[0], 1)).long() for frame, coder in found
        }
    if reader.first.base_quality:
        found = BaseDecoder(model, reader).latents(sys.exit)
        return {str(frame): torch.from_numpy(np.concatenate(one.levels[0], 1)).long() for frame, one in found}
    decoder = ObjectsDecoder(model, reader)
    return {str(frame): (latent * 64).long() for frame, latent in decoder.latents(sys.exit)}


def digests(folder=None):
    """Of all the golden streams, or of those in a folder that also holds their model."""
    paths = sorted(Path(folder).glob("*.vcm") if folder else Path(__file__).parent.glob("golden*/*.vcm"))
    model = vcm.Model(folder)
    return {
        path.name: tensor_digest((clip_latents if "clip" in path.name else latents)(model, path.read_bytes()))
        for path in paths
    }


def printed_digests(threads, environment, *folder):
    command = [sys.executable, __file__, str(threads), *folder]
    return json.loads(subprocess.run(command, env=os.environ | environment, capture_output=True, check=True).stdout)


if __name__ == "__main__":
    torch.set_num_threads(int(sys.argv[1]))
    print(json.dumps(digests(*sys.argv[2:]), indent=1))
