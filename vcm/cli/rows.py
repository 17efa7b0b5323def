"""Writing predictions as they come: a JSON list, JSON Lines, or MOTChallenge text."""

import json
from collections.abc import Iterator, Mapping
from typing import IO

from vcm.api.findings import Findings, moment_row


def _json_rows(origin: Mapping[str, str], found: Findings) -> Iterator[str]:
    moment = moment_row(found.frame, found.time, found.taken)
    return (json.dumps({**origin, **one.to_row(), **moment}) for one in found.predictions)


def _mot_rows(found: Findings) -> Iterator[str]:
    for one in found.predictions:
        values = (one.frame, -1 if one.track_id is None else one.track_id, *(one.bbox or ()), one.score, -1, -1, -1)
        yield ",".join(map(str, values))


class Rows:
    def __init__(self, file: IO[bytes], form: str) -> None:
        self._file, self._form, self._begun = file, form, False

    def add(self, origin: Mapping[str, str], found: Findings) -> None:
        for row in _mot_rows(found) if self._form == "mot" else _json_rows(origin, found):
            start = "" if self._form != "json" else "," if self._begun else "["
            self._file.write(f"{start}{row}\n".encode())
            self._begun = True
        self._file.flush()

    def finish(self, is_whole: bool) -> None:
        if self._form == "json" and (self._begun or is_whole):
            self._file.write(b"]\n" if self._begun else b"[]\n")
