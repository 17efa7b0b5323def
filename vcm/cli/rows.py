"""Writing predictions as they come: a JSON list, or MOTChallenge text."""

import json
from collections.abc import Iterable
from typing import IO

from vcm.core.types import Prediction


class JsonRows:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._begun = file, False

    def add(self, file_name: str, predictions: Iterable[Prediction]) -> None:
        for prediction in predictions:
            row = json.dumps({"file_name": file_name, **prediction.to_row()})
            self._file.write(f"{',' if self._begun else '['}{row}\n".encode())
            self._begun = True
        self._file.flush()

    def finish(self, is_whole: bool) -> None:
        if self._begun or is_whole:
            self._file.write(b"]\n" if self._begun else b"[]\n")


class MotRows:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def add(self, file_name: str, predictions: Iterable[Prediction]) -> None:
        for one in predictions:
            values = (one.frame, -1 if one.track_id is None else one.track_id, *(one.bbox or ()), one.score, -1, -1, -1)
            self._file.write((",".join(map(str, values)) + "\n").encode())
        self._file.flush()

    def finish(self, is_whole: bool) -> None:
        self._file.flush()
