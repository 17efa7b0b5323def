"""Inter-coded anchors, with our intra period and frame skipping."""

from fractions import Fraction

import numpy as np
import pytest

from vcm.codec.layers.vvc.clips import decode_sequence
from vcm.core.interfaces import FRAMES_ALONE
from vcm.core.registry import make_codec
from vcm.core.types import Size
from vcm.data.video.reader import Clip
from vcm.metrics.picture import psnr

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
