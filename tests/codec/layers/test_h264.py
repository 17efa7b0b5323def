"""A clip's default: the base and a picture in H.264."""

import io
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vcm
from support import synthetic
from vcm.codec.bitstream.clip_container import packet_bytes
from vcm.codec.bitstream.clip_reader import ClipReader
from vcm.metrics.picture import psnr


@pytest.fixture(scope="module")
def pan(astronaut):
    return [astronaut[number : 151 + number, 3 * number : 201 + 3 * number] for number in range(7)]


def names(data):
    return [layer["name"] for layer in vcm.info(data)["layers"]]


def test_the_default_serves_machines_and_people_from_any_entry(pan):
    data = b"".join(vcm.encode_clip(pan, intra_period=3))
    assert names(data) == ["base", "picture-h264"]
    assert vcm.extract(data, "tracking") == b"".join(vcm.encode_clip(pan, "machines", intra_period=3))
    for first, part in ((0, data), (3, vcm.extract(data, "picture", start=5))):
        for source, frame in zip(pan[first:], vcm.decode_clip(part), strict=True):
            assert psnr(source, frame.pixels) > 30 and not frame.is_preview


def test_a_recording_that_breaks_off_keeps_every_picture(pan):
    written = list(vcm.encode_clip(pan))[:-1]
    assert len(list(vcm.decode_clip(b"".join(written), on_loss=lambda _: None))) == len(pan)


def test_colours_stay_true():
    colours = [(0, 0, 0), (255, 255, 255), (250, 10, 10), (10, 200, 30), (20, 40, 240)]
    frames = [np.full((3, 1, 3), colour, np.uint8) for colour in colours]
    decoded = vcm.decode_clip(b"".join(vcm.encode_clip(frames, picture_quality=6, intra_period=1)))
    assert all(abs(one.pixels.astype(int) - source).max() <= 3 for one, source in zip(decoded, frames, strict=True))


def test_networks_can_read_the_picture_for_people(pan):
    for codec in ("h264", "learned"):
        data = b"".join(vcm.encode_clip(pan[:3], picture_codec=codec))
        found = dict(vcm.infer_clip(data, "detection", decoder="picture"))[3]
        *_, last = vcm.decode_clip(data)
        wanted = vcm.Model().network("yolox-nano").predict(last.pixels, vcm.Size(201, 151))
        assert [one.bbox for one in found] == [one.bbox for one in wanted] != []
    with pytest.raises(vcm.StreamError, match="no picture for people"):
        list(vcm.infer_clip(vcm.extract(data, "machines"), "detection", decoder="picture"))


def test_without_x264_another_picture_is_taken(pan, monkeypatch):
    monkeypatch.setattr("av.codecs_available", set())
    assert names(b"".join(vcm.encode_clip([pan[0][:32, :32]])))[1] in ("picture-vvc", "refinement")
    with pytest.raises(vcm.VcmError, match="no x264"):
        vcm.encode_clip(pan, picture_codec="h264")


@settings(max_examples=30)
@given(st.sampled_from([-2, -3]), st.integers(0, 60), st.binary(max_size=40))
def test_garbage_behind_a_valid_checksum_is_refused_or_decoded(at, kept, garbage):
    frames = [np.roll(synthetic(70, 20), number, 1) for number in (0, 3)]
    parts = list(ClipReader(io.BytesIO(b"".join(vcm.encode_clip(frames, "picture", picture_codec="h264")))))
    parts[at] = replace(parts[at], data=parts[at].data[:kept] + garbage)
    try:
        assert [one.pixels.shape for one in vcm.decode_clip(b"".join(map(packet_bytes, parts)))] == [(20, 70, 3)] * 2
    except vcm.StreamError as error:
        assert "264" in str(error)
