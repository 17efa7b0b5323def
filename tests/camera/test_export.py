"""The camera package of a toy base, built and run with nothing but its own dependencies in reach."""

import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import llvmlite
import numba
import numpy as np
import PIL
import pytest
import safetensors
from hypothesis import given
from hypothesis import strategies as st

import vcm
from support import GOLDEN, sliding
from vcm.codec.bitstream.clip_container import Date
from vcm.codec.bitstream.clip_reader import ClipReader
from vcm.codec.blocks.component import TunedEncoder
from vcm.data.images import write_image
from vcm.system.weight_files import load_arrays, load_description


@pytest.fixture(scope="module")
def model(toy_base, toy_inter):
    return vcm.Model([toy_base.output, toy_inter.output])


@pytest.fixture(scope="module")
def package(model, tmp_path_factory):
    return vcm.export(tmp_path_factory.mktemp("export") / "camera", model=model)


@pytest.fixture(scope="module")
def installed(package, tmp_path_factory):
    """Runs Python where only the standard library, the installed package and its own dependencies can be imported."""
    folder = tmp_path_factory.mktemp("site")
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index", "--target", folder]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, package], check=True, capture_output=True)
    for library in (np, numba, llvmlite, PIL, safetensors):
        home = Path(library.__file__).parent
        for path in (home, *home.parent.glob("[Pp]illow.libs" if library is PIL else f"{home.name}.libs")):
            (folder / path.name).symlink_to(path)

    def run(*arguments, input=b""):
        command = [
            sys.executable,
            "-S",
            "-P",
            *(folder / "bin" / one if one == "vcm-camera" else one for one in arguments),
        ]
        return subprocess.run(
            list(map(str, command)), env={"PYTHONPATH": str(folder)}, input=input, capture_output=True
        )

    return run


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ((), {}),
        (
            ("--quality", 6, "--view", 100, "--region", 70, 20, 90, 100),
            {"quality": 6, "view": 100, "regions": [(70, 20, 90, 100)]},
        ),
        (("--bpp", 0.3), {"bpp": 0.3}),
    ],
)
def test_the_command_gives_what_vcm_gives(installed, model, astronaut, tmp_path, flags, options):
    write_image(tmp_path / "a.png", astronaut)
    run = installed("vcm-camera", tmp_path / "a.png", "-o", "-", *flags)
    assert (run.returncode, run.stderr) == (0, b"")
    assert run.stdout == vcm.encode(astronaut, "machines", model=model, **options)


@pytest.mark.parametrize("has_a_home", [True, False])
def test_kernels_are_cached_elsewhere_if_the_package_is_read_only(package, tmp_path, has_a_home):
    """A file stands in each cache folder's way, since modes do not stop root."""
    shutil.copytree(package / "vcm_camera", tmp_path / "vcm_camera", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "vcm_camera" / "codec" / "entropy" / "__pycache__").touch()
    (tmp_path / "home").mkdir() if has_a_home else (tmp_path / "home").touch()
    script = "from vcm_camera.codec.entropy import ans; ans.IntervalWriter().finish()"
    script += "; print(len(ans._encode.stats.cache_hits))"
    environment = {key: value for key, value in os.environ.items() if key not in ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR")}
    options = {"cwd": tmp_path, "env": environment | {"HOME": str(tmp_path / "home")}, "capture_output": True}
    hits = [int(subprocess.run([sys.executable, "-c", script], check=True, **options).stdout) for _ in range(2)]
    assert hits == [0, has_a_home]


def test_the_function(installed, model):
    script = (
        "import sys, numpy, vcm_camera; sys.stdout.buffer.write(vcm_camera.encode(numpy.full((9, 7, 3), 50, 'u1')))"
    )
    assert abs(vcm.decode(installed("-c", script).stdout, model=model).pixels.mean() - 50) < 3
    assert b"No module named 'torch'" in installed("-c", "import torch").stderr


def test_bad_input_gets_one_line_and_loses_nothing(installed, tmp_path):
    (image := tmp_path / "a.jpg").write_text("not an image")
    (stream := tmp_path / "a.vcm").write_text("old")
    for flags, status, words in (((), 1, "a.jpg"), (("--quality", 9), 2, "from 1 to 6"), (("--nope",), 2, "--help")):
        run = installed("vcm-camera", image, "-o", stream, *flags)
        (line,) = run.stderr.decode().splitlines()
        assert run.returncode == status and line.startswith("vcm-camera: ") and words in line
    assert stream.read_text() == "old"


def test_a_tuned_encoder_goes_with_it_and_replaces_an_earlier_export(toy_base, model, cli, astronaut, photos, tmp_path):
    base = vcm.Model(toy_base.output).current("base").module
    base.encoder["leave8"].bias -= 3
    TunedEncoder(base.encoder, base.decoder_id, {}).save(tuned := tmp_path / "tuned.safetensors")
    command, streams = ("export", "-o", tmp_path / "out", "--model", toy_base.output), []
    for more in ((), ("--encoder", tuned)):
        assert cli(*command, *more).status == 0
        script = "import sys, vcm_camera; sys.stdout.buffer.write(vcm_camera.encode(sys.argv[1]))"
        python = [sys.executable, "-B", "-c", script, photos / "astronaut.png"]
        streams.append(subprocess.run(python, cwd=tmp_path / "out", capture_output=True, check=True).stdout)
    assert (
        len(streams[1]) < 0.8 * len(streams[0]) and vcm.decode(streams[1], model=model).pixels.shape == astronaut.shape
    )
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"vcm_camera", "pyproject.toml", "LICENSE", "NOTICE"}
    cli(*command, "--encoder", GOLDEN / "encoder.safetensors").refused(2, "not tuned for the base")
    cli("export", "-o", tmp_path, "--model", toy_base.output).refused(2, "holds other files")


@given(st.integers(0, 6000), st.binary(max_size=8))
def test_damaged_weights_are_read_or_named(package, tmp_path_factory, at, garbage):
    data = io.BytesIO(next(package.glob("vcm_camera/*/*.safetensors")).read_bytes())
    data.seek(at)
    data.write(garbage) if garbage else data.truncate()
    (path := tmp_path_factory.getbasetemp() / "damaged.safetensors").write_bytes(data.getvalue())
    try:
        assert load_description(path) is not None and load_arrays(path) and garbage
    except vcm.VcmError as error:
        assert "damaged.safetensors" in str(error)


def test_frames_on_a_pipe(installed, model):
    frames, size = list(sliding(4)), "{1}x{0}".format(*next(iter(sliding(1))).shape)
    run = installed(
        "vcm-camera",
        "-",
        "--size",
        size,
        "--fps",
        30,
        "--intra-period",
        3,
        "-o",
        "-",
        input=b"".join(map(bytes, frames)) + b"odd",
    )
    assert run.returncode == 0 and b"ends within a frame" in run.stderr
    taken = vcm.info(run.stdout)["taken"]
    same = b"".join(vcm.encode_clip(frames, "machines", intra_period=3, model=model, taken=taken))
    ours, theirs = (
        [one for one in ClipReader(io.BytesIO(clip)) if not isinstance(one, Date)] for clip in (run.stdout, same)
    )
    assert ours == theirs and len(run.stdout) == len(same)
    assert b"need --size" in installed("vcm-camera", "-", "-o", "-").stderr
