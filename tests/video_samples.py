"""Small video files as cameras and recorders write them."""

from fractions import Fraction

import av
import numpy as np

from support import synthetic

SIZE = (96, 64)


def panning(count, size=SIZE):
    """In grey, which 4:2:0 keeps well."""
    wide = synthetic(size[0] + 2 * count, size[1])[..., [2, 2, 2]]
    return [wide[:, 2 * number : 2 * number + size[0]].copy() for number in range(count)]


def add_track(output, size=SIZE, codec="libx264", rate=25, layout="yuv420p", **options):
    """A key frame comes every six frames."""
    quiet = {"x265-params": "log-level=none:pools=none"} if codec == "libx265" else {}
    track = output.add_stream(codec, rate, {"g": "6", "bf": "0", "b": "2M", **quiet, **options})
    context = track.codec_context
    context.width, context.height, context.thread_count = *size, 1
    context.pix_fmt = "yuvj420p" if codec == "mjpeg" else layout
    return track


def fill(output, track, frames, ticks=None):
    for tick, samples in zip(ticks or range(len(frames)), frames, strict=True):
        frame = av.VideoFrame.from_ndarray(samples, "rgb24" if samples.ndim == 3 else track.codec_context.pix_fmt)
        frame.pts, frame.time_base = tick, Fraction(1, track.codec_context.framerate.numerator)
        output.mux(track.encode(frame))
    output.mux(track.encode(None))


def write_video(path, frames, kind=None, ticks=None, prepare=None, muxer=None, **options):
    """`ticks` are the frames' times in units of 1 / rate."""
    with av.open(str(path), "w", kind, container_options=muxer or {}) as output:
        track = add_track(output, frames[0].shape[1::-1], **options)
        if prepare:
            prepare(track)
        fill(output, track, frames, ticks)
    return path


def packet_places(path):
    with av.open(str(path)) as container:
        return [(packet.pos, packet.size) for packet in container.demux(video=0) if packet.size]


def distance(frames, others):
    return np.abs(np.array(frames, int) - others).mean()
