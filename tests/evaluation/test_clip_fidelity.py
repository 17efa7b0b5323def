"""The picture task on clips."""

from fractions import Fraction

import numpy as np
import pytest

import vcm
from vcm.core.registry import make_codec
from vcm.data.labels.formats import open_dataset
from vcm.data.video.reader import open_clip
from vcm.data.video.writer import write_clip
from vcm.metrics.picture import ClipFidelity, Fidelity, psnr


def flat(level):
    return np.full((16, 16, 3), level, np.uint8)


def test_a_skipped_frame_is_compared_with_the_one_still_shown():
    fidelity = ClipFidelity(Fidelity(), map(flat, [10, 20, 30, 40]))
    fidelity.add(1, flat(11))
    fidelity.add(4, flat(42))
    errors = np.array([1, 9, 19, 2])
    assert fidelity.means()["picture.psnr"] == pytest.approx(np.mean(20 * np.log10(255 / errors)))


def test_features_are_refused():
    with pytest.raises(vcm.VcmError, match="no picture to score"):
        ClipFidelity(Fidelity(), [flat(0)]).add(1, {})


def test_frames_are_images_unless_they_have_a_rate(sequence):
    assert [item.clip for item in open_dataset(sequence, "picture").items] == [None] * 9
    assert [item.clip.rate for item in open_dataset(sequence, "picture", fps=Fraction(5)).items] == [5]


def test_a_video_scores_the_mean_of_its_decoded_frames(sequence, tmp_path):
    video, spec = tmp_path / "a.mkv", "h264:scale=100,qp=37"
    write_clip(video, list(enumerate(open_clip(sequence).frames()))[:3], Fraction(25))
    results = vcm.evaluate(
        task="picture", data=video, codecs=[spec, "vcm:quality=1"], workers=1, output=tmp_path / "out", progress=False
    )
    assert results.dataset.extent == "1 clip, 3 frames" and not results.failures
    anchor, ours = (curve.points[0] for curve in results.curves)
    codec, clip = make_codec(spec), open_clip(video)
    data = codec.encode_clip(clip, next(iter(codec.points())))
    pairs = zip(clip.frames(), codec.decode_clip(data), strict=True)
    assert anchor.metrics["psnr"] == pytest.approx(np.mean([psnr(source, one.decoded) for source, one in pairs]))
    assert anchor.bpp == pytest.approx(8 * len(data) / 3 / clip.size.pixels)
    assert 20 < ours.metrics["psnr"] < 50
