"""The time of a search in a large archive."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from vcm.api.search import SearchIndex
from vcm.benchmark.measuring import SIZE, Inputs, Row, milliseconds, sample_photo
from vcm.core.registry import DEFAULT_EMBEDDER
from vcm.system.files import PathLike


def search(inputs: Inputs, streams: int = 10_000) -> Iterator[Row]:
    """The embeddings are random: real ones take long to make, and an answer's time does not depend on them."""
    model, photo, random = inputs.model, sample_photo(), np.random.default_rng(0)
    shape = np.shape(model.network(DEFAULT_EMBEDDER).predict(photo, SIZE)[0].embedding or ())

    class RandomIndex(SearchIndex):
        def _embedded(self, stream: bytes | PathLike) -> np.ndarray:
            return random.normal(size=shape)

    with tempfile.TemporaryDirectory() as scratch:
        for number in range(streams):
            Path(scratch, f"{number}.vcm").touch()
        index = RandomIndex(scratch, model=model, cache=scratch)
        answering, opening = milliseconds(
            lambda: index.search(photo), lambda: SearchIndex(scratch, model=model, cache=scratch), rounds=5
        )
    yield Row(f"search {streams:,} streams by an image", answering, "the limit", 1000, "ms", 1)
    yield Row("open their index and check their files", opening, "the limit", 1000, "ms", 1)
