"""Whole commands, from their start to their end, once the kernels are compiled."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import cycle
from pathlib import Path

import loky

from vcm.benchmark.measuring import Inputs, Row, milliseconds, sample_photo
from vcm.camera.export import PACKAGE, export
from vcm.core.types import Size
from vcm.data.images import write_image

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
