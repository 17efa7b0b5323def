"""Codecs and networks that are not installed: files, objects, modules and streams that exist already."""

import io
import json
import shlex
import shutil
import threading
import zlib

import av
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from torch import nn

import vcm
from evaluation.spots import JPEG, scores, spot
from support import ROOT, blocks, synthetic
from vcm.core.module_codec import packed, unpacked
from vcm.core.options import parse_spec
from vcm.core.registry import make_codec
from vcm.evaluation.job import Job, NetworkSetup
from vcm.evaluation.runners import dispatch
from vcm.evaluation.runners.cluster import _portable
from vcm_anchors.pillow_codecs import Jpeg
from video_samples import add_track, fill, panning, write_video

MINE = """
from own_levels import LEVELS
from vcm_anchors.pillow_codecs import Jpeg

class Mine(Jpeg):
    def __init__(self, scale=100, **others):
        super().__init__(LEVELS, (scale,))

ready = Mine(50)
"""


class Rounding(nn.Module):
    """In CompressAI's style."""

    def __init__(self, levels):
        super().__init__()
        self.levels, self.lock = nn.Parameter(torch.tensor(float(levels))), threading.Lock()  # It cannot be pickled.

    def compress(self, x):
        assert not self.training and not x.shape[2] % 64
        return {"strings": [[zlib.compress((x * self.levels).round().byte().numpy())]], "shape": x.shape[2:]}

    def decompress(self, strings, shape):
        values = torch.tensor(list(zlib.decompress(strings[0][0])))
        return {"x_hat": values.view(1, 3, *shape) / self.levels}


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "own_levels.py").write_text("LEVELS = (5, 80)\n")
    (tmp_path / "My codec.py").write_text(MINE)
    return tmp_path / "My codec.py"


def test_the_manual(photos, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    shutil.copy(ROOT / "examples/plugin/vcm_example.py", ".")
    for folder, suffix in (("photos", "png"), ("coded", "webp")):
        (tmp_path / folder).mkdir()
        Image.open(photos / "astronaut.png").save(f"{folder}/a.{suffix}")
    in_file, _, of_files, _ = blocks("docs/plugins.md", "sh")
    assert cli(*shlex.split(in_file)[1:]).status == 0
    from_file = vcm.Results.load("results")
    exec(blocks("docs/plugins.md", "python")[0], names := {})
    assert [curve.spec for curve in names["results"].curves] == ["mine", "jpeg:scale=100"]
    assert scores(names["results"])[:2] == scores(from_file)
    assert cli(*shlex.split(of_files)[1:]).status == 0
    _, coded, own = vcm.Results.load("results").curves
    assert "BD-rate against vcm" in (tmp_path / "results/report.html").read_text()
    for curve, file in ((coded, "coded/a.webp"), (own, "photos/a.png")):
        assert [one.bpp for one in curve.points] == [8 * (tmp_path / file).stat().st_size / 256**2]


@pytest.mark.parametrize(
    ("spec", "parsed"),
    [
        ("a/My.py:Net", ("a/My.py:Net", {})),
        (r"C:\a\m.py:Net,Bits=1+2", (r"C:\a\m.py:Net", {"bits": "1+2"})),
        ("m.py:Net:bits=1", ("m.py:Net", {"bits": "1"})),
        ("command:encode=python m.py:x", ("command", {"encode": "python m.py:x"})),
    ],
)
def test_specs_of_files(spec, parsed):
    assert parse_spec(spec) == parsed


def test_a_codec_in_a_file_is_measured_as_an_installed_one_and_its_folder_stays_private(evaluate, mine, tmp_path):
    results = evaluate(codecs=[f"{mine}:Mine", f"{mine}:Mine,scale=50", f"{mine}:ready", JPEG])
    whole, half, ready, installed = (curve.rate_points("agreement") for curve in results.curves)
    assert whole == installed != half == ready
    labels = json.loads((tmp_path / "out/summary.json").read_text())[0]["labels"]
    assert labels["My codec.py:ready"] == "ready" and labels["My codec.py:Mine"] == "Mine"
    assert not any(str(tmp_path).encode() in file.read_bytes() for file in (tmp_path / "out").rglob("*.*"))


def test_an_edited_file_is_read_again_and_travels(evaluate, mine):
    before = scores(evaluate(codecs=f"{mine}:Mine"))
    mine.write_text(MINE.replace("scale=100", "scale=50"))
    assert scores(evaluate(codecs=f"{mine}:Mine")) != before
    job, files = _portable(Job("picture", (NetworkSetup(None),), (f"{mine}:Mine,scale=50",)))
    assert job.codecs == ("{files}/0/My codec.py:Mine:scale=50",) and files["0/My codec.py"] == mine.read_bytes()


@pytest.mark.parametrize(
    ("source", "end", "cause"),
    [
        (MINE, ":Mien", "did you mean 'Mine'"),
        (MINE, "", "say which codec"),
        (MINE, ":LEVELS", "not int"),
        ("x = 1\nimport absent_module", ":x", "at line 2: ModuleNotFoundError"),
        ("raise SystemExit(2)", ":x", "SystemExit"),
    ],
)
def test_bad_files(mine, source, end, cause):
    mine.write_text(source)
    with pytest.raises(vcm.VcmError, match=cause):
        make_codec(f"{mine}{end}")


def test_objects_stay_here_while_other_cores_code_the_anchors(evaluate, monkeypatch):
    passes, measure = [], dispatch.measure_locally
    monkeypatch.setattr(
        dispatch,
        "measure_locally",
        lambda own, works, workers: passes.append((own.job.codes_only, workers)) or measure(own, works, 1),
    )
    modules = [Rounding(1), Rounding(255)]
    results = evaluate(codecs=[modules, JPEG, Jpeg((5, 80), (100,))], network=spot(), workers=2)
    assert passes == [((1,), 2), ((), 1)] and modules[0].training
    assert [curve.spec for curve in results.curves] == ["rounding", JPEG, "jpeg-2"] and results.network.spec == "find"
    assert scores(results)[2:4] == scores(results)[4:] == scores(evaluate())
    with pytest.raises(vcm.UsageError, match="unknown codec 'rounding'"):
        evaluate(codecs="rounding")


def test_a_module_that_was_trained_further_is_measured_again(evaluate):
    module = Rounding(2)
    before = scores(evaluate(task="picture", network=None, codecs=module))
    module.levels.data += 9
    assert scores(evaluate(task="picture", network=None, codecs=module))[0][1]["psnr"] > before[0][1]["psnr"]


def test_a_module_codes_any_size_and_its_header_is_small():
    codec, image = vcm.nn.ModuleCodec({"fine": Rounding(255)}), synthetic(70, 33)
    data = codec.encode(image, {"quality": "fine"})
    padded = torch.tensor(np.pad(image, ((0, 31), (0, 58), (0, 0)), "edge")).permute(2, 0, 1).contiguous()
    assert (codec.decode(data) == image).all() and 0 < len(data) - len(zlib.compress(padded.numpy())) <= 16


@given(
    st.recursive(
        st.integers(0, 2**40) | st.binary(max_size=300) | st.lists(st.integers(0, 999), max_size=3).map(torch.Size),
        lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.text(), inner),
        max_leaves=8,
    )
)
def test_strings_and_shapes_come_back_as_they_were(value):
    assert repr(unpacked(source := io.BytesIO(packed(value)))) == repr(value) and not source.read()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"codecs": [Jpeg]}, "an instance"),
        ({"codecs": [nn.Flatten()]}, "not Flatten"),
        ({"network": nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten())}, "for classification, not for detection"),
        ({"network": spot(), "ray": "local"}, "cannot travel"),
    ],
)
def test_bad_objects(evaluate, settings, cause):
    with pytest.raises(vcm.UsageError, match=cause):
        evaluate(**settings)


def test_folders_of_coded_files_are_the_points_of_their_encoder(evaluate, tmp_path):
    for quality in (5, 80):
        (folder := tmp_path / f"q{quality}" / "out").mkdir(parents=True)
        for path in (tmp_path / "data").iterdir():
            Image.open(path).save(folder / f"{path.stem}.JPG", quality=quality, optimize=True)
    spec = f"files:{tmp_path}/q5/out+{tmp_path}/q80/out"
    results = evaluate(task="picture", network=None, codecs=[spec, JPEG])
    assert scores(results)[:2] == scores(results)[2:]
    assert [one.point["files"] for one in results.curves[0].points] == ["q5/out", "q80/out"]
    shutil.copy(tmp_path / "q5/out/1.JPG", folder)
    assert scores(evaluate(task="picture", network=None, codecs=spec))[1] != scores(results)[1]
    shutil.copy(folder / "1.JPG", folder / "1.webp")
    (tmp_path / "q5/out/2.JPG").unlink()
    for place, cause in (("q5", "no coded file called 2"), ("q80", "both .*1.JPG and"), ("q5/out/0.JPG", "for both")):
        with pytest.raises(vcm.VcmError, match=cause):
            evaluate(codecs=f"files:{tmp_path / place}")


def test_a_recording_is_a_point_and_its_sound_does_not_count(evaluate, tmp_path):
    frames = panning(6)
    clip, silent = (write_video(tmp_path / name, frames, crf=crf) for name, crf in (("a.mkv", "0"), ("b.mp4", "35")))
    with av.open(str(tmp_path / "c.mov"), "w") as output:
        track, sound = add_track(output, crf="35"), output.add_stream("pcm_s16le", 48000, layout="mono")
        fill(output, track, frames)
        noise = av.AudioFrame.from_ndarray(np.ones((1, 20000), np.int16), "s16", "mono")
        noise.sample_rate = 48000
        output.mux(sound.encode(noise))
    settings = {"task": "picture", "network": None, "data": clip, "codecs": f"files:{silent}+{tmp_path}/c.mov"}
    without, with_sound = evaluate(**settings).curves[0].points
    assert without.kbps == pytest.approx(8 * silent.stat().st_size / (6 / 25) / 1000)
    assert with_sound.kbps < 1.1 * without.kbps and with_sound.metrics == without.metrics
    assert 20 < without.metrics["psnr"] < 45
    with pytest.raises(vcm.VcmError, match="6 frames of 4"):
        evaluate(**settings, frames=4)
