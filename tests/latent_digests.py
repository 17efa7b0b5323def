"""Prints a digest of every latent in the golden streams. The tests run it under different CPU settings."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from numba.core.codegen import get_host_cpu_features

import vcm
from vcm.codec.bitstream.clip_reader import ClipReader
from vcm.codec.bitstream.container import Stream
from vcm.codec.layers.interface import open_codecs
from vcm.codec.pipeline.decoder import decoded_frames
from vcm.core.tensors import tensor_digest

_AVX2 = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+avx2,+fma"} if "+avx2" in get_host_cpu_features() else {}
OTHER_PROCESSORS = [
    (
        1,
        {
            "ATEN_CPU_CAPABILITY": "default",
            "ONEDNN_MAX_CPU_ISA": "SSE41",
            "MKL_ENABLE_INSTRUCTIONS": "SSE4_2",
            "OPENBLAS_CORETYPE": "Nehalem",
            "NUMBA_CPU_NAME": "generic",
        },
    ),
    (3, {"ONEDNN_MAX_CPU_ISA": "AVX", "OPENBLAS_CORETYPE": "Sandybridge", "OPENBLAS_NUM_THREADS": "3"} | _AVX2),
]


def decoded(model, data, name):
    """Each frame's number, and the layer's codec as that frame left it."""
    stream = Stream.from_bytes(data) if data[1:2] == b"V" else ClipReader(io.BytesIO(data))
    codecs = open_codecs(model, stream.header.chain(stream.header.need(name)), stream.header.size)
    return ((number, codecs[-1]) for number in decoded_frames(stream, codecs, print))


def latent_of(model, data, name="base"):
    return next(decoded(model, data, name))[1].latent


def latents(model, data):
    found = {}
    for name in (layer.kind.name for layer in Stream.from_bytes(data).layers):
        ((_, codec),) = decoded(model, data, name)
        if name == "base":
            found["base low"], found["base details"] = codec.latent.levels[0]
        elif name in ("refinement", "picture-trellis"):
            found["low"], found["details"] = codec.latent.levels[0]
        elif name in ("picture", "picture-alone"):
            found["low"], found["details"] = codec.latents
        elif name != "picture-vvc":
            found[name] = codec.latent * 64
    return {name: torch.as_tensor(value).long() for name, value in found.items()}


def clip_latents(model, data):
    names = [layer["name"] for layer in vcm.info(data)["layers"]]
    name = next(name for name in ("refinement", "base", "objects") if name in names)

    def latent(codec):
        if name == "objects":
            return codec.latent * 64
        return torch.from_numpy(np.concatenate(codec.latent.levels[0], 1))

    return {str(frame): latent(codec).long() for frame, codec in decoded(model, data, name)}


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
