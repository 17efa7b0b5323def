"""Frames that say which they are, a network that reads that, and ports on loopback.

As a program it is `vcm`, with that network under the name `meter`.
"""

import socket
import sys
import time
from contextlib import contextmanager

import numpy as np

import vcm
from vcm.core import registry

SIZE = (48, 32)
TOKEN = "a token of enough characters"
NOON = "2027-01-02T12:00:00Z"

seen = []
_make_network = registry.make_network


def frame(camera, number):
    """The grey of its left half tells the camera, and that of its right half the number, up to 19."""
    pixels = np.empty((*SIZE[::-1], 3), np.uint8)
    pixels[:, :24], pixels[:, 24:] = 20 + 24 * camera, 12 * (number % 20 + 1)
    return pixels


def frames(count, camera=0):
    return [frame(camera, number) for number in range(1, count + 1)]


def reading_of(pixels):
    return round((pixels[:, :16].mean() - 20) / 24), round(pixels[:, 32:].mean() / 12) - 1


def _meter(pixels):
    seen.append(reading := reading_of(pixels))
    return [vcm.Prediction(0, "person", 0.9, [*reading, 20, 12]), vcm.Prediction(1, "car", 0.2, [30, 2, 9, 9])]


def make_network(spec, device="cpu"):
    """The box of `meter`'s person begins at the frame's camera and number."""
    if spec == "meter":
        return vcm.FunctionNetwork(_meter, "detection", ["person", "car"])
    return _make_network(spec, device)


def clip(count, camera=0, uses="machines", **options):
    """Its packets. It has two frames a second, and an intra frame every two seconds."""
    return list(vcm.encode_clip(frames(count, camera), uses, **{"fps": 2, "intra_period": 4, **options}))


def readings(stream):
    """Of each frame that decodes."""
    return [reading_of(one.pixels) for one in vcm.decode_clip(stream, on_loss=id)]


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


@contextmanager
def held_port():
    """One that stays ours while no server listens there."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


if __name__ == "__main__":
    from vcm.cli import main

    registry.make_network = make_network
    sys.exit(main())
