"""FFmpeg's filters on decoded frames."""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import av
from av.filter import Graph

_LEAST_SIDE = 8
"""The deinterlacer refuses planes of only a few lines."""


class Crop(NamedTuple):
    """The pixels to leave out on each side."""

    left: int = 0
    right: int = 0
    top: int = 0
    bottom: int = 0


def _layout(frame: av.VideoFrame) -> dict[str, str]:
    size = f"{frame.width}x{frame.height}"
    return {"video_size": size, "pix_fmt": frame.format.name, "range": str(frame.color_range)}


def filter_graph(like: av.VideoFrame, name: str, arguments: str) -> Graph:
    """One filter, for frames like this one."""
    graph = Graph()
    graph.threads = 1
    source = graph.add("buffer", time_base="1/1", **_layout(like))
    graph.link_nodes(source, graph.add(name, arguments), graph.add("buffersink")).configure()
    return graph


def cropped(frame: av.VideoFrame, crop: Crop) -> av.VideoFrame:
    """A crop that would leave nothing is ignored, as FFmpeg ignores it."""
    width, height = frame.width - crop.left - crop.right, frame.height - crop.top - crop.bottom
    if not any(crop) or min(width, height) < 1:
        return frame
    graph = filter_graph(frame, "crop", f"{width}:{height}:{crop.left}:{crop.top}:exact=1")
    graph.vpush(frame)
    return graph.vpull()


class Deinterlacer:
    """Gives one frame for each. From the first that is flagged as interlaced, it lags by a frame."""

    def __init__(self) -> None:
        self._graph: Graph | None = None
        self._layout = dict[str, str]()
        self._tags = deque[int]()

    def _ready(self, graph: Graph) -> Iterator[av.VideoFrame]:
        with suppress(av.BlockingIOError, av.EOFError):
            while True:
                frame = graph.vpull()
                frame.colorspace = self._tags.popleft()
                yield frame

    def add(self, frame: av.VideoFrame) -> Iterator[av.VideoFrame]:
        if self._graph and _layout(frame) != self._layout:
            yield from self.flush()
        if not self._graph and frame.interlaced_frame and min(frame.width, frame.height) >= _LEAST_SIDE:
            self._graph, self._layout = filter_graph(frame, "bwdif", "mode=send_frame:deint=interlaced"), _layout(frame)
        if self._graph:
            self._tags.append(frame.colorspace)
            self._graph.vpush(frame)
            yield from self._ready(self._graph)
        else:
            yield frame

    def flush(self) -> Iterator[av.VideoFrame]:
        graph, self._graph = self._graph, None
        if graph:
            graph.vpush(None)
            yield from self._ready(graph)
