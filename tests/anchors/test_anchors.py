import re
import shlex
import sys

import numpy as np
import pytest

import vcm
from support import SHARED, needs_shared, needs_vtm, synthetic, vtm_spec
from vcm.codec.layers.vvc.pictures import coded_size, fit_to_source
from vcm.core.registry import make_codec, make_network
from vcm.core.types import Size
from vcm.data.images import size_of
from vcm.metrics.picture import psnr
from vcm.system.programs import find_ffmpeg, run_program


def header_fields(stream):
    command = [find_ffmpeg("libvvenc"), *shlex.split("-f vvc -i - -c copy -bsf:v trace_headers -f null -")]
    return {
        name: int(value)
        for name, value in re.findall(r"(\w+)\s+[01]+ = (-?\d+)", run_program(command, stream).stderr.decode())
    }


@pytest.mark.parametrize(("preset", "qp"), [("faster", 22), ("faster", 47), ("medium", 37)])
def test_the_bitstream_has_the_qp_that_was_asked_for(preset, qp):
    fields = header_fields(make_codec(f"vvc:preset={preset}").encode(synthetic(64, 48), {"scale": 100, "qp": qp}))
    assert 26 + fields["pps_init_qp_minus26"] + fields.get("sh_qp_delta", fields.get("ph_qp_delta")) == qp
    assert (fields["sps_bitdepth_minus8"], fields["sps_chroma_format_idc"]) == (2, 1)


def test_the_default_anchor_is_mpegs_grid_at_medium():
    codec = make_codec("vvc")
    assert codec.identity()["preset"] == "medium"
    assert [tuple(point.values()) for point in codec.points()] == [
        (s, q) for s in (100, 75, 50, 25) for q in range(22, 48, 5)
    ]
    assert [coded_size(Size(641, 427), scale) for scale in (100, 75, 25)] == [(642, 428), (482, 322), (162, 108)]
    assert make_codec("vvc:scale=50,qp=37").points() == [{"scale": 50, "qp": 37}]


@pytest.mark.parametrize("level", [0, 255])
def test_the_full_range_survives(level):
    codec, image = make_codec("vvc:preset=faster"), np.full((32, 32, 3), level, np.uint8)
    assert np.abs(codec.decode(codec.encode(image, {"scale": 100, "qp": 22})).astype(int) - level).max() <= 1


@pytest.mark.parametrize(
    "spec", ["vvc:preset=faster", "hevc", "av1:speed=8", "jpeg", "jpeg2000", "webp", "avif:speed=8"]
)
def test_pixel_anchors_trade_rate_for_fidelity(spec, astronaut):
    codec, image = make_codec(spec), astronaut[:127, :201]
    measured = []
    for point in (codec.points()[0], codec.points()[5], codec.points()[-1]):
        data = codec.encode(image, point)
        measured.append((len(data), psnr(image, fit_to_source(make_codec(spec).decode(data), size_of(image)))))
    (_, low), (_, high) = sorted(measured[:2])
    assert low + 5 < high > 30
    assert measured[2][0] < measured[1][0]
    assert codec.identity() == make_codec(spec).identity()


def test_feature_coding_gives_back_the_features(astronaut):
    codec, network = make_codec("vvc-features:preset=faster"), make_network("yolox-nano")
    codec.prepare("detection", network)
    image = astronaut[:90]
    decoded = codec.decode(codec.encode(image, {"qp": 4}))
    for name, features in network.front(network.preprocess(image)).items():
        assert (decoded[name] - features).square().mean() < 0.01 * features.var()


def test_regions_of_interest_flatten_only_the_background(astronaut):
    codec, network = make_codec("vvc-roi:preset=faster,score=0.5"), make_network("yolox-nano")
    codec.prepare("detection", network)
    image = np.concatenate([astronaut, synthetic(256, 256) // 4], 1)
    flattened = codec.flatten(image)
    assert (flattened[60:200, 60:150] == image[60:200, 60:150]).all()
    assert flattened[:, 400:].std((0, 1)).max() == 0
    assert psnr(flattened, codec.decode(codec.encode(image, {"scale": 100, "qp": 27}))) > 33


def test_an_external_command_gets_its_values_as_text(tmp_path):
    script = tmp_path / "my codec.py"
    script.write_text(
        "import sys; open(sys.argv[2], 'wb').write(open(sys.argv[1], 'rb').read() + ''.join(sys.argv[3:]).encode())"
    )
    run = f"{shlex.join([sys.executable, str(script)])} {{input}} {{output}}"
    codec, image = make_codec(f"command:encode={run} {{q}},decode={run},q=$(id); x"), synthetic(9, 7)
    data, before = codec.encode(image, codec.points()[0]), codec.identity()
    assert data.endswith(b"$(id); x")
    assert (codec.decode(data) == image).all()
    script.write_text("raise SystemExit('out of order')")
    assert codec.identity() != before
    with pytest.raises(vcm.VcmError, match="status 1: out of order"):
        codec.encode(image, {"q": 1})


def test_a_compressai_that_does_not_load_says_what_to_install(tmp_path, monkeypatch):
    (tmp_path / "compressai.py").write_text("import torch\ntorch.jit.removed\n")
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("compressai", "compressai.zoo"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    with pytest.raises(vcm.VcmError, match=r"beside PyTorch.*removed.*`compressai` extra"):
        make_codec("compressai:mbt2018-mean,weights=random")


@needs_vtm
def test_vtm_on_an_image(astronaut):
    codec, image = make_codec(vtm_spec("all-intra")), astronaut[30:80, 80:146]
    data = codec.encode(image, {"scale": 100, "qp": 32})
    fields = header_fields(data)
    assert 26 + fields["pps_init_qp_minus26"] + fields.get("sh_qp_delta", fields.get("ph_qp_delta")) == 32
    assert psnr(image, codec.decode(data)) > 28
    assert (codec.decode(data) == make_codec("vvc").decode(data)).all()


@pytest.mark.parametrize(
    ("spec", "said"),
    [
        ("vcc", "did you mean 'v"),
        ("vvc:presett=fast", "did you mean 'preset'"),
        ("vvc:qp=99", "qp"),
        ("vtm", "cfg"),
        ("vvc:qp=1,qp=2", "twice"),
    ],
)
def test_bad_specs(spec, said):
    with pytest.raises(vcm.UsageError, match=said):
        make_codec(spec)


@needs_shared
def test_a_reference_point_on_kodak(tmp_path):
    results = vcm.evaluate(
        task="picture", data=SHARED / "kodak", codecs="vvc:scale=100,qp=42", output=tmp_path, progress=False
    )
    (point,) = results.curves[0].points
    assert point.bpp == pytest.approx(0.108, rel=0.04)
    assert point.metrics["psnr"] == pytest.approx(28.18, abs=0.15)
