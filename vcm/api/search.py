"""Searching an archive of streams by example, from their bases."""

import io
import math
import os
import time
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from vcm.api.images import decoder_options, infer
from vcm.api.streams import is_clip_stream, is_image_stream, reading, reporter
from vcm.codec.layers.interface import DecoderChoice
from vcm.codec.model import Model, shipped_model
from vcm.codec.pipeline.decoder import find_route
from vcm.core.errors import UsageError, VcmError, VcmWarning
from vcm.core.registry import DEFAULT_EMBEDDER
from vcm.core.types import Pixels, Prediction
from vcm.data.images import as_pixels, size_of
from vcm.system.cache_folder import cache_folder
from vcm.system.files import PathLike, digest, list_files, stamp_of, write_atomically
from vcm.system.progress import progress_bar
from vcm.system.signals import Ending
from vcm.system.times import date_of, seconds_of

_SAVE_SECONDS = 30
_SAMPLE_SECONDS = 1

Stamp = tuple[int, int, int]


@dataclass(frozen=True)
class Match:
    file_name: str
    score: float
    """The cosine between the embeddings."""
    frame: int | None = None
    """In a clip. `time` is then its seconds, and `taken` its time of day, if the clip states that."""
    time: float | None = None
    taken: datetime | None = None


def _unit(found: list[Prediction]) -> np.ndarray:
    embedding = np.array(found[0].embedding, np.float32)
    return embedding / max(float(np.linalg.norm(embedding)), 1e-12)


class _Indexed(NamedTuple):
    stamp: Stamp
    embeddings: np.ndarray
    moments: np.ndarray
    """For each embedding, its frame, its seconds, and its seconds since 1970. NaN is what a stream does not have."""


def _match(name: str, score: float, frame: float, seconds: float, taken: float) -> Match:
    if math.isnan(frame):
        return Match(name, round(score, 5))
    return Match(name, round(score, 5), int(frame), seconds, None if math.isnan(taken) else date_of(Fraction(taken)))


class SearchIndex:
    """The embeddings of a folder's streams. They are kept in the cache, so only new and changed files are read again.

    `unreadable` says why each stream that was left out was. `skip_head` and `decoder` are as for `infer`.
    """

    def __init__(
        self,
        folder: PathLike,
        *,
        network: str = DEFAULT_EMBEDDER,
        model: Model | None = None,
        progress: bool = False,
        cache: PathLike | None = None,
        skip_head: bool = False,
        decoder: DecoderChoice | None = None,
    ) -> None:
        self._folder, self._progress = Path(folder), progress
        self._model = model or shipped_model()
        self._infer = partial(infer, network=network, model=self._model, skip_head=skip_head, decoder=decoder)
        if not self._folder.is_dir():
            raise VcmError(f"{folder}: no such folder")
        self._network = self._model.network(network)
        if not self._network.serves("retrieval"):
            raise UsageError(f"{network} is a network for {self._network.task}, so it gives no embedding")
        heads = [weights.row.decoder_id for weights in self._model.choices("base-head")]
        self._options = options = decoder_options(decoder, skip_head=skip_head)
        purpose = repr((os.path.realpath(folder), self._network.identity(), heads, options))
        self._file = (
            Path(cache or cache_folder()) / "search" / f"{digest(purpose.encode(errors='backslashreplace'))}.npz"
        )
        self._known: dict[str, _Indexed] = {}
        with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), np.load(self._file) as stored:
            embeddings, moments, ends = stored["embeddings"], stored["moments"], stored["ends"].tolist()
            rows = zip(stored["names"].tolist(), stored["stamps"].tolist(), [0, *ends], ends, strict=False)
            self._known = {name: _Indexed(tuple(stamp), embeddings[a:b], moments[a:b]) for name, stamp, a, b in rows}
        self.refresh()

    def _save(self) -> None:
        stamps, embeddings, moments = zip(*self._known.values(), strict=True) if self._known else ((), (), ())
        np.savez(
            buffer := io.BytesIO(),
            names=list(self._known),
            stamps=stamps,
            ends=np.cumsum([len(rows) for rows in moments], dtype=int),
            embeddings=np.concatenate(embeddings or [[]]),
            moments=np.concatenate(moments or [[]]),
        )
        try:
            write_atomically(self._file, buffer.getvalue())
        except VcmError as error:
            warnings.warn(f"the index is not kept: {error}", VcmWarning, stacklevel=2)

    def _embedded(self, stream: bytes | PathLike) -> np.ndarray:
        return _unit(self._infer(stream, "retrieval"))

    def _sampled(self, path: Path) -> Iterator[tuple[np.ndarray, tuple[float, float, float]]]:
        """An image's embedding, or a clip's for each second, with their moments."""
        if not is_clip_stream(path):
            yield self._embedded(path), (math.nan,) * 3
            return
        tell = reporter(lambda loss: warnings.warn(f"{path}: {loss}", VcmWarning, stacklevel=2))
        with reading(path) as reader:
            for clip in reader.series():
                routed, due = find_route(self._model, clip.header, "retrieval", self._network, self._options), 0.0
                for frame, seconds, taken in map(clip.moment, routed.numbers(clip, tell)):
                    if seconds >= due:
                        found = routed.route.network.predict(routed.route.read(), clip.header.size)
                        yield _unit(found), (frame, float(seconds), float(seconds_of(taken)) if taken else math.nan)
                        due = float(seconds) + _SAMPLE_SECONDS - 1e-3

    def refresh(self) -> None:
        """Notice files that have come, gone or changed."""
        stamps, self.unreadable = {}, list[str]()
        for path in list_files(self._folder, frozenset({".vcm"}), recursive=True):
            try:
                stamps[path.relative_to(self._folder).as_posix()] = stamp_of(path)
            except VcmError as error:
                self.unreadable.append(str(error))
        before = len(self._known)
        self._known = {name: entry for name, entry in self._known.items() if stamps.get(name) == entry[0]}
        new, changes = [name for name in stamps if name not in self._known], before - len(self._known)
        show, saved_at = self._progress and len(new) > 1, time.monotonic()
        with Ending() as ending, progress_bar("index", len(new), show, unit="file") as bar:
            try:
                for name in takewhile(lambda _: not ending.is_asked(), new):
                    try:
                        embeddings, moments = zip(*self._sampled(self._folder / name), strict=True)
                        self._known[name] = _Indexed(stamps[name], np.array(embeddings, np.float16), np.array(moments))
                        changes += 1
                    except VcmError as error:
                        self.unreadable.append(str(error))
                    if changes and time.monotonic() - saved_at > _SAVE_SECONDS:
                        self._save()
                        changes, saved_at = 0, time.monotonic()
                    bar.update()
            finally:
                if changes:
                    self._save()
            ending.pass_on()
        self._names = sorted(self._known)
        entries = [self._known[name] for name in self._names]
        self._owners = np.repeat(np.arange(len(entries)), [len(one.moments) for one in entries])
        self._matrix = np.concatenate([one.embeddings for one in entries] or [np.empty(0)]).astype(np.float32)
        self._moments = np.concatenate([one.moments for one in entries] or [np.empty(0)])

    def search(self, like: Pixels | Image.Image | PathLike | bytes, top: int | None = None) -> list[Match]:
        """Best first. `like` is an image or its stream. A clip matches at each second that beats those beside it."""
        if top is not None and top < 1:
            raise UsageError(f"top must be 1 or more, not {top}")
        if not self._names:
            raise VcmError(self.unreadable[0] if self.unreadable else f"{self._folder}: holds no .vcm streams")
        if isinstance(like, bytes) or (isinstance(like, str | os.PathLike) and is_image_stream(like)):
            query = self._embedded(like)
        else:
            query = _unit(self._network.predict(pixels := as_pixels(like), size_of(pixels)))
        scores = self._matrix @ query
        rises, is_seam = np.diff(scores) > 0, np.diff(self._owners) > 0
        peaks = np.flatnonzero(np.r_[True, rises | is_seam] & np.r_[~rises | is_seam, True])
        best = peaks[np.argsort(-scores[peaks], kind="stable")[:top]]
        return [_match(self._names[self._owners[n]], float(scores[n]), *self._moments[n].tolist()) for n in best]


def search(
    folder: PathLike,
    like: Pixels | Image.Image | PathLike | bytes,
    *,
    top: int | None = None,
    model: Model | None = None,
    skip_head: bool = False,
    decoder: DecoderChoice | None = None,
) -> list[Match]:
    """Rank a folder's streams by their likeness to an image. One that cannot be read is left out, with a warning."""
    index = SearchIndex(folder, model=model, skip_head=skip_head, decoder=decoder)
    matches = index.search(like, top)
    for message in index.unreadable:
        warnings.warn(message, VcmWarning, stacklevel=2)
    return matches
