"""The base's inter frames on the shipped weights: their area, their background, and work that follows the change."""

import io

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import vcm
from vcm.codec.bitstream.clip_reader import ClipReader
from vcm.codec.bitstream.headers import Payload
from vcm.codec.entropy.ans import IntervalReader, IntervalWriter
from vcm.codec.inter import motion_search
from vcm.codec.layers.base.codec import BaseCodec
from vcm.codec.layers.base.inter.area import Area
from vcm.codec.layers.base.inter.encoder import steps_for
from vcm.codec.layers.base.inter.source import Source
from vcm.codec.layers.base.machine_decoder import MachineDecoder
from vcm.codec.model import shipped_model
from vcm.codec.wavelet.transform import level_shape
from vcm.core.tensors import count_multiply_adds
from vcm.metrics.picture import psnr


@given(arrays(bool, array_shapes(min_dims=2, max_dims=2, max_side=30)))
def test_an_area_holds_what_is_wanted_and_survives_coding(wanted):
    assume(wanted.any())
    (area := Area.around(wanted)).write(writer := IntervalWriter())
    assert area.flags[wanted].all() and area.flags.sum() <= wanted.any(0).sum() * wanted.any(1).sum()
    assert (Area.read(IntervalReader(writer.finish()), *wanted.shape).flags == area.flags).all()
    maps = np.arange(4 * wanted.size, dtype=np.float32).reshape(1, 1, 2 * len(wanted), -1) + 1
    area.put(copied := np.zeros_like(maps), area.take(maps))
    assert (copied == maps * area.flags.repeat(2, 0).repeat(2, 1)).all()


def test_opposite_corners_pay_for_two_blocks():
    wanted = np.zeros((9, 15), bool)
    wanted[0, 0] = wanted[-1, -1] = True
    assert (Area.around(wanted).flags == wanted).all()


@given(st.integers(1, 140), st.integers(1, 140), st.integers(0, 2), st.integers(0, 2**32 - 1))
def test_a_change_is_noticed_where_it_is_and_noise_is_not(width, height, halvings, seed):
    random, frame = np.random.default_rng(seed), np.full((height, width, 3), 40, np.uint8)
    source = Source(frame, level_shape(height, width, 6 + halvings), halvings, 15)
    assert not source.changed(frame + random.integers(0, 3, frame.shape, np.uint8) - 1).any()
    y, x = (int(random.integers(side)) >> halvings << halvings for side in (height, width))
    frame[y : y + 2**halvings, x : x + 2**halvings] = 255
    assume(min(height - y, width - x) >= 2**halvings)
    assert np.argwhere(source.changed(frame)).tolist() == [[y >> 4 + halvings, x >> 4 + halvings]]
    assert not source.changed(frame).any()


def coded(frames, **options):
    return b"".join(vcm.encode_clip(frames, "machines", **options))


def lengths(data):
    return [len(one.data) for one in ClipReader(io.BytesIO(data)) if isinstance(one, Payload)]


def test_a_slow_change_adds_up(astronaut):
    frames = [(astronaut[:96, :128] * (1 - number / 200)).astype(np.uint8) for number in range(60)]
    first, *_, last = vcm.decode_clip(coded(frames))
    assert psnr(frames[-1], last.pixels) > 28 > psnr(frames[-1], first.pixels) + 8


@pytest.fixture(scope="module")
def visit(astronaut):
    """Something covers a corner of a large scene for one frame."""
    frames = [np.tile(astronaut[:256, :256], (2, 3, 1)) for _ in range(5)]
    frames[2][64:128, 64:128] = astronaut[32:96, 80:144]
    return frames


def test_what_was_hidden_comes_back_from_the_background(visit, monkeypatch):
    with_it = lengths(coded(visit))
    monkeypatch.setattr(motion_search, "_BACKGROUND_BITS", 1e9)
    assert with_it[1] == with_it[4] == 0 < with_it[3] < lengths(coded(visit))[3] / 2


def test_the_work_follows_the_change_at_both_ends(visit):
    writer, frames = vcm.encode_clip(visit, "machines"), vcm.decode_clip(coded(visit))
    next(writer)
    for step in (writer, frames):
        intra, unchanged, small, _, _ = (count_multiply_adds(lambda step=step: next(step)) for _ in visit)
        assert unchanged == 0 < small < intra / 5


def test_a_renewed_picture_is_nearly_the_whole_one(visit, monkeypatch):
    data = coded(visit)
    pictures = [frame.pixels for frame in vcm.decode_clip(data)]
    monkeypatch.setattr(BaseCodec, "_shown", property(lambda _: None, lambda *_: None))
    for ours, whole in zip(pictures, vcm.decode_clip(data), strict=True):
        assert psnr(ours[32:160, 32:160], whole.pixels[32:160, 32:160]) > 38
    assert psnr(pictures[2][64:128, 64:128], visit[2][64:128, 64:128]) > 20


@pytest.mark.parametrize("skip_head", [False, True])
def test_no_network_runs_on_a_frame_that_has_not_changed(visit, monkeypatch, skip_head):
    calls, entered = [], MachineDecoder._entered
    network = shipped_model().network("yolox-nano")
    postprocess = type(network).postprocess
    monkeypatch.setattr(MachineDecoder, "_entered", lambda *some: calls.append("decoder") or entered(*some))
    monkeypatch.setattr(type(network), "postprocess", lambda *some: calls.append("network") or postprocess(*some))
    found = [
        [(one.label, one.bbox) for one in rows]
        for _, rows in vcm.infer_clip(coded(visit), "detection", skip_head=skip_head)
    ]
    assert calls == ["decoder", "network"] * 3
    assert found[0] == found[1] != found[2] and found[3] == found[4] != []


def test_the_steps_cascade_only_at_low_qualities_and_high_rates():
    def lumas(quality, fps):
        return [steps_for(quality, fps, age).luma for age in range(1, 9)]

    assert np.argsort(lumas(3, 30), kind="stable")[:2].tolist() == [3, 7]
    assert len({*lumas(3, 5)}) == len({*lumas(6, 30)}) == 1 and lumas(6, 30) < lumas(3, 5)
