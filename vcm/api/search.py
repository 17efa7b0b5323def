"""Searching an archive of streams by example, from their bases."""

import io
import os
import time
import warnings
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from pathlib import Path

import numpy as np
from PIL import Image

from vcm.api.images import decoder_options, infer
from vcm.api.streams import is_image_stream
from vcm.codec.layers.interface import DecoderName
from vcm.codec.model import Model, shipped_model
from vcm.core.errors import UsageError, VcmError, VcmWarning
from vcm.core.registry import DEFAULT_EMBEDDER
from vcm.core.types import Pixels, Prediction
from vcm.data.images import as_pixels, size_of
from vcm.system.cache_folder import cache_folder
from vcm.system.files import PathLike, digest, list_files, write_atomically
from vcm.system.progress import progress_bar
from vcm.system.signals import Ending

_SAVE_SECONDS = 30

Stamp = tuple[int, int, int]


@dataclass(frozen=True)
class Match:
    file_name: str
    score: float
    """The cosine between the embeddings."""


def _unit(found: list[Prediction]) -> np.ndarray:
    embedding = np.array(found[0].embedding, np.float32)
    return embedding / max(float(np.linalg.norm(embedding)), 1e-12)


def _stamp(path: Path) -> Stamp:
    facts = path.stat()
    return facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns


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
        decoder: DecoderName | None = None,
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
        options = decoder_options(decoder, skip_head=skip_head)
        purpose = repr((os.path.realpath(folder), self._network.identity(), heads, options))
        self._file = (
            Path(cache or cache_folder()) / "search" / f"{digest(purpose.encode(errors='backslashreplace'))}.npz"
        )
        self._known: dict[str, tuple[Stamp, np.ndarray]] = {}
        with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), np.load(self._file) as stored:
            rows = zip(stored["names"].tolist(), stored["stamps"].tolist(), stored["embeddings"], strict=True)
            self._known = {name: (tuple(stamp), embedding) for name, stamp, embedding in rows}
        self.refresh()

    def _save(self) -> None:
        stamps, embeddings = zip(*self._known.values(), strict=True) if self._known else ((), ())
        np.savez(buffer := io.BytesIO(), names=list(self._known), stamps=stamps, embeddings=embeddings)
        try:
            write_atomically(self._file, buffer.getvalue())
        except VcmError as error:
            warnings.warn(f"the index is not kept: {error}", VcmWarning, stacklevel=2)

    def _embedded(self, stream: bytes | PathLike) -> np.ndarray:
        return _unit(self._infer(stream, "retrieval"))

    def refresh(self) -> None:
        """Notice files that have come, gone or changed."""
        stamps, self.unreadable = {}, list[str]()
        for path in list_files(self._folder, frozenset({".vcm"}), recursive=True):
            try:
                stamps[path.relative_to(self._folder).as_posix()] = _stamp(path)
            except OSError as error:
                self.unreadable.append(f"{path}: cannot read: {error.strerror}")
        before = len(self._known)
        self._known = {name: entry for name, entry in self._known.items() if stamps.get(name) == entry[0]}
        new, changes = [name for name in stamps if name not in self._known], before - len(self._known)
        show, saved_at = self._progress and len(new) > 1, time.monotonic()
        with Ending() as ending, progress_bar("index", len(new), show, unit="file") as bar:
            try:
                for name in takewhile(lambda _: not ending.is_asked(), new):
                    try:
                        self._known[name] = stamps[name], self._embedded(self._folder / name).astype(np.float16)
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
        self._matrix = np.array([self._known[name][1] for name in self._names], np.float32)

    def search(self, like: Pixels | Image.Image | PathLike | bytes, top: int | None = None) -> list[Match]:
        """Best first. `like` is an image or a stream."""
        if top is not None and top < 1:
            raise UsageError(f"top must be 1 or more, not {top}")
        if not self._names:
            raise VcmError(self.unreadable[0] if self.unreadable else f"{self._folder}: holds no .vcm streams")
        if isinstance(like, bytes) or (isinstance(like, str | os.PathLike) and is_image_stream(like)):
            query = self._embedded(like)
        else:
            query = _unit(self._network.predict(pixels := as_pixels(like), size_of(pixels)))
        scores = self._matrix @ query
        return [Match(self._names[n], round(float(scores[n]), 5)) for n in np.argsort(-scores, kind="stable")[:top]]


def search(
    folder: PathLike,
    like: Pixels | Image.Image | PathLike | bytes,
    *,
    top: int | None = None,
    model: Model | None = None,
    skip_head: bool = False,
    decoder: DecoderName | None = None,
) -> list[Match]:
    """Rank a folder's streams by their likeness to an image. One that cannot be read is left out, with a warning."""
    index = SearchIndex(folder, model=model, skip_head=skip_head, decoder=decoder)
    matches = index.search(like, top)
    for message in index.unreadable:
        warnings.warn(message, VcmWarning, stacklevel=2)
    return matches
