"""A server's memory, as cameras are added and as time goes on."""

import io
import socket
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice

from vcm.api.clips import encode_clip
from vcm.api.server import Server
from vcm.benchmark.measuring import Inputs, Row, with_peak_memory
from vcm.benchmark.video import bench_clip
from vcm.codec.bitstream.clip_container import End, packet_bytes
from vcm.codec.bitstream.clip_reader import ClipReader, Loss
from vcm.codec.bitstream.headers import Payload
from vcm.codec.model import Model
from vcm.live import link

_PERIOD = 16
_CAMERAS = 8


def _serve(model: Model, period: bytes, cameras: int, periods: int) -> None:
    """Tracks and records. The cameras repeat one period, and wait for each frame's result so that none is skipped."""
    packets = [packet for packet in ClipReader(io.BytesIO(period)) if not isinstance(packet, End | Loss)]
    length = packets[-1].frame
    with ExitStack() as stack:
        archive = stack.enter_context(tempfile.TemporaryDirectory())
        server = stack.enter_context(Server("tcp://:0", "tracking", model=model, archive=archive, segment=1))
        findings, address = iter(server), link.address_of(server.address)
        connections = [stack.enter_context(socket.create_connection(address)) for _ in range(cameras)]
        for number, connection in enumerate(connections):
            connection.sendall(link.greeting(f"camera-{number}", link.secret_for(address, None)))
            link.read_greeting(connection)
        for before in range(0, periods * length, length):
            for packet in packets:
                for connection in connections:
                    connection.sendall(packet_bytes(replace(packet, frame=before + packet.frame)))
                    if isinstance(packet, Payload):
                        next(findings)
        for connection in connections:
            connection.sendall(packet_bytes(End(periods * length)))


def server(inputs: Inputs, periods: int = 4) -> Iterator[Row]:
    clip = bench_clip(inputs.clip)
    frames = list(islice(clip.frames(), _PERIOD))
    period, count = b"".join(encode_clip(frames, "machines", fps=clip.rate, model=inputs.model)), periods * len(frames)
    one, many, long = (
        with_peak_memory(_serve, inputs.model, period, *load)[1]
        for load in ((1, periods), (_CAMERAS, periods), (1, 10 * periods))
    )
    yield Row(
        f"each further camera of {clip.size}, up to {_CAMERAS}", (many - one) / (_CAMERAS - 1), "the limit", 30, "MB", 1
    )
    yield Row(f"a server after {10 * count:,} frames", long, f"after {count:,}", one, "MB", 1.1)
