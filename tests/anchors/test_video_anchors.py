"""Inter-coded anchors, with our intra period and frame skipping."""

import re
from fractions import Fraction

import numpy as np
import pytest

import vcm
from vcm.codec.layers.vvc.clips import decode_sequence
from vcm.codec.layers.vvc.yuv import decode_frame
from vcm.core.interfaces import FRAMES_ALONE
from vcm.core.registry import make_codec
from vcm.core.types import Size
from vcm.data.video.reader import Clip
from vcm.metrics.picture import psnr
from vcm.system.programs import find_ffmpeg, run_program

DECODERS = {"h264": "h264", "hevc:preset=fast": "hevc", "av1:speed=8": "libdav1d", "vvc:preset=faster": "vvc"}


@pytest.fixture(scope="module")
def frames(astronaut):
    return [np.ascontiguousarray(astronaut[30:94, 60 + 2 * number : 156 + 2 * number]) for number in range(8)]


def coded(spec, frames, **point):
    codec = make_codec(spec)
    data = codec.encode_clip(
        Clip(Size(96, 64), Fraction(25), lambda: (one.view for one in frames)), {"scale": 100, "qp": 32, **point}
    )
    return data, list(codec.decode_clip(data))


def with_keys(spec, keys):
    return f"{spec}{',' if ':' in spec else ':'}{keys}"


@pytest.mark.parametrize("spec", DECODERS)
def test_low_delay_with_an_intra_period(spec, frames):
    data, decoded = coded(with_keys(spec, "intra_period=5"), frames)
    assert [n for n, one in enumerate(decode_sequence(data, decoder=DECODERS[spec])) if one.is_intra] == [0, 5]
    assert [one.number for one in decoded] == list(range(1, 9))
    assert min(psnr(source, one.decoded) for source, one in zip(frames, decoded, strict=True)) > 26
    assert len(data) < 0.6 * len(coded(with_keys(spec, "intra_period=1"), frames)[0])


@pytest.mark.parametrize(
    "spec", [*DECODERS, "h264:configuration=all-intra", "vvc:preset=faster,configuration=random-access"]
)
def test_they_skip_the_frames_that_we_do(spec, frames):
    spec = with_keys(spec, "intra_period=4,frame_step=1+3,qp=32,scale=100")
    assert [point["frame_step"] for point in make_codec(spec).points()] == [1, 3]
    _, decoded = coded(spec, frames, frame_step=3)
    assert [(one.number, one.step) for one in decoded] == [(1, 3), (4, 3), (7, 3), (8, 3)]
    assert min(psnr(frames[one.number - 1], one.decoded) for one in decoded) > 26


def test_the_structures_of_the_release_keep_their_cache():
    assert "intra_period" not in make_codec("vvc:intra_period=0").clip_identity()
    alone = make_codec("hevc:configuration=all-intra")
    assert alone.clip_identity() == {**alone.identity(), "configuration": FRAMES_ALONE}


def test_h264_codes_images_at_about_the_qp_of_hevc(astronaut):
    ours, theirs = (
        psnr(astronaut, codec.decode(codec.encode(astronaut, {"scale": 100, "qp": 32})))
        for codec in map(make_codec, ("h264", "hevc"))
    )
    assert abs(ours - theirs) < 1.5


@pytest.mark.parametrize("spec", [*DECODERS, "h264:bit_depth=8"])
def test_chroma_is_decoded_where_it_was_sampled(spec):
    """On this ramp, chroma that is half a pixel off makes red two levels too high."""
    ramp = np.zeros((64, 96, 3), np.uint8)
    ramp[:, :64, 0], ramp[:, :64, 1] = 4 * np.arange(64), 128 - 2 * np.arange(64)
    codec = make_codec(spec)
    still = codec.decode(codec.encode(ramp, {"scale": 100, "qp": 4}))
    for decoded in (still, coded(spec, [ramp] * 2, qp=4)[1][0].decoded):
        assert np.abs((decoded.astype(int) - ramp)[:, 6:58].mean((0, 1))).max() < 0.6


def slice_qps(data, name):
    options = f"-f {name} -i - -c copy -bsf:v trace_headers -f null -"
    log = run_program([find_ffmpeg("libvvenc"), *options.split()], data).stderr.decode()
    initial = 26 + int(re.search(r"init_qp_minus26 +[01]+ = (-?\d+)", log)[1])
    return [initial + int(delta) for delta in re.findall(r"\b(?:slice|[ps]h)_qp_delta +[01]+ = (-?\d+)", log)]


@pytest.mark.parametrize("spec", ["h264", "h264:bit_depth=8", "hevc:preset=fast"])
def test_frames_that_others_lean_on_are_coded_more_finely(spec, frames):
    assert slice_qps(coded(spec, frames)[0], spec[:4]) == [23, 32, 32, 32, 28, 32, 32, 32]


def test_vvencs_intra_frame_is_three_qps_finer(frames):
    first, *rest = slice_qps(coded("vvc:preset=faster", frames)[0], "vvc")
    assert first == 29 < min(rest)


@pytest.mark.parametrize("name", ["h264", "hevc"])
def test_a_rate_factor_and_8_bits(name, frames):
    spec = f"{name}:preset=fast,crf=20+35,bit_depth=8,scale=100"
    codec = make_codec(spec)
    assert codec.points() == [{"scale": 100, "crf": 20}, {"scale": 100, "crf": 35}]
    (fine, sharp), (coarse, blurred) = (coded(spec, frames, crf=crf) for crf in (20, 35))
    assert len(fine) > 2 * len(coarse) and psnr(frames[7], sharp[7].decoded) > psnr(frames[7], blurred[7].decoded) + 4
    assert next(decode_sequence(fine, decoder=name)).frame.format.components[0].bits == 8
    assert decode_frame(codec.encode(frames[0], codec.points()[0]), name).format.components[0].bits == 8
    assert codec.identity() != make_codec(spec.replace("depth=8", "depth=10")).identity()
    for keys, said in (("qp=30,crf=30", "not both"), ("bit_depth=12", "bit_depth"), ("bit_depth=x", "bit_depth")):
        with pytest.raises(vcm.UsageError, match=said):
            make_codec(f"{name}:{keys}")
