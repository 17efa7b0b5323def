"""Whole commands, from their start to their end, once the kernels are compiled."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from itertools import cycle
from pathlib import Path

import loky

from vcm.api.clips import encode_clip
from vcm.benchmark.measuring import Inputs, Row, milliseconds, sample_photo
from vcm.camera.export import PACKAGE, export
from vcm.codec.bitstream.clip_container import Date, packet_bytes
from vcm.codec.bitstream.clip_timing import Moment
from vcm.core.types import Size
from vcm.data.images import write_image
from vcm.live.archive import segment_name
from vcm.system.times import date_of

_FULL_HD = Size(1920, 1080)
_PHOTOS_IN_A_FOLDER = 400
_CAMERA = f"""
import json, pathlib, sys
sys.path.insert(0, sys.argv[1])
from {PACKAGE}.camera.command import main
status, report = main(sys.argv[2:]), pathlib.Path("/proc/self/status")
lines = report.read_text().splitlines() if report.exists() else []
print(json.dumps([int(line.split()[1]) for line in lines if line.startswith("VmHWM")]))
sys.exit(status)
"""


def _python(*arguments: object, threads: int = 1) -> bytes:
    command, environment = [sys.executable, *map(str, arguments)], os.environ | {"OMP_NUM_THREADS": str(threads)}
    return subprocess.run(command, env=environment, capture_output=True, check=True).stdout


def commands(inputs: Inputs) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        folder, encode = Path(scratch, "photos"), partial(_python, "-m", "vcm", "encode", "-q", "--for", "machines")
        for number, photo in zip(range(_PHOTOS_IN_A_FOLDER), cycle(inputs.photos)):
            write_image(folder / f"{number}.jpg", photo)
        (took,) = milliseconds(partial(encode, folder / "0.jpg", "-o", os.devnull), rounds=5)
        yield Row("vcm encode --for machines, from its start", took, "the limit", 1000, "ms", 1)
        if loky.cpu_count() > 1:
            runs = (partial(encode, folder, "-o", Path(scratch, "streams"), threads=count) for count in (2, 1))
            two, one = milliseconds(*runs, rounds=1)
            yield Row(f"encode a folder of {_PHOTOS_IN_A_FOLDER} on two cores", two, "on one", one, "ms", 1 / 1.8)


def camera(inputs: Inputs) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = export(Path(scratch, "camera"), model=inputs.model)
        write_image(photo := Path(scratch, "photo.png"), sample_photo(_FULL_HD))
        (took,) = milliseconds(run := partial(_python, "-c", _CAMERA, folder, photo, "-o", os.devnull), rounds=3)
        yield Row("vcm-camera on 1080p, from its start", took, "the limit", 1000, "ms", 1)
        for kilobytes in json.loads(run()):
            yield Row("vcm-camera on 1080p", kilobytes * 1024 / 1e6, "the limit", 300, "MB", 1)


def _write_archive(folder: Path, minutes: int, inputs: Inputs) -> None:
    """Each segment is the same minute of tiny frames, with its own time of day."""
    entry, *rest = encode_clip([sample_photo(Size(32, 32))] * 60, "machines", fps=1, model=inputs.model)
    folder.mkdir()
    for origin in map(Fraction, range(0, 60 * minutes, 60)):
        path = folder / segment_name(Moment(1, Fraction(0), date_of(origin)))
        path.write_bytes(b"".join([entry, packet_bytes(Date(1, origin)), *rest]))


def cutting(inputs: Inputs, minutes: int = 24 * 60) -> Iterator[Row]:
    ten_seconds = "--start", "1970-01-01T00:00:55Z", "--end", "1970-01-01T00:01:05Z"
    with tempfile.TemporaryDirectory() as scratch:
        folders = {count: Path(scratch, str(count)) for count in (10 * minutes, minutes)}
        for count, folder in folders.items():
            _write_archive(folder, count, inputs)
        cut = partial(_python, "-m", "vcm", "extract", *ten_seconds, "-o", os.devnull)
        long, short = milliseconds(*(partial(cut, folder) for folder in folders.values()))
    yield Row(f"vcm extract, ten seconds of {10 * minutes:,} segments", long, f"of {minutes:,}", short, "ms", 1.1)
