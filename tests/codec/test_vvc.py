"""Pictures above 8 bits a pixel, for which FFmpeg's buffer is too small."""

from fractions import Fraction

import numpy as np
import pytest

import vcm
from support import synthetic
from vcm.codec.layers.vvc import clips as vvc_clips
from vcm.codec.layers.vvc import pictures as vvc
from vcm.codec.layers.vvc.clips import PARAMETERS, SequenceEncoder, checked_pictures, decode_sequence
from vcm.codec.layers.vvc.pictures import VvencEncoder, decode_vvc_layer, decoder_limit, planes_at_scale
from vcm.codec.layers.vvc.yuv import decode_picture
from vcm.core.errors import VcmError
from vcm.core.types import Size
from vcm.data.images import size_of
from vcm.metrics.picture import psnr
from vcm.system.programs import run_program

ENCODER = VvencEncoder("faster")


def noise(width, height, seed=0):
    """In blocks of 2 x 2, so that 4:2:0 keeps it."""
    return (
        np.random.default_rng(seed).integers(0, 256, (height // 2, width // 2, 3), np.uint8).repeat(2, 0).repeat(2, 1)
    )


@pytest.mark.parametrize(("size", "qp"), [((16, 16), 22), ((18, 22), 22), ((130, 140), 0)])
def test_a_picture_above_8_bits_a_pixel(size, qp):
    image = noise(*size)
    data = ENCODER.encode(image, qp)
    assert len(data) > size_of(image).pixels
    rounded = planes_at_scale(image, 100)[0]
    luma = np.frombuffer(rounded, "<u2")[: size_of(image).pixels].reshape(size[::-1]) / 4
    assert np.abs(decode_vvc_layer(data, size_of(image)) @ [0.299, 0.587, 0.114] - luma).mean() < 5


def test_room_is_added_only_if_needed_and_costs_little():
    image = synthetic(64, 64)
    planes, size = planes_at_scale(image, 100)
    plain, roomy = (
        vvc.bitstream_of(run_program(ENCODER.command(size, 17, roomy=roomy), planes).stdout) for roomy in (False, True)
    )
    assert ENCODER.encode(image, 17) == plain != roomy
    assert len(roomy) < 1.05 * len(plain)
    assert psnr(image, decode_picture(roomy, "vvc")) == pytest.approx(
        psnr(image, decode_picture(plain, "vvc")), abs=0.2
    )


def coded(frames, configuration, replay=None):
    with SequenceEncoder(ENCODER, Size(16, 16), Fraction(25), 22, PARAMETERS[configuration], replay=replay) as encoder:
        for frame in frames:
            encoder.add(frame)
        return encoder.finish()


@pytest.mark.parametrize("configuration", PARAMETERS)
def test_a_sequence_with_such_a_picture(configuration):
    frames = [noise(16, 16), *(np.full((16, 16, 3), number, np.uint8) for number in range(1, 9))]
    data = coded(frames, configuration)
    pictures = list(checked_pictures(decode_sequence(data, decoder_limit(Size(16, 16))), configuration))
    assert np.abs(np.array(pictures[1:], int) - frames[1:]).mean() < 3
    assert coded(frames, configuration, lambda: frames) == data


def test_an_overflow_while_frames_are_still_coming(monkeypatch):
    """When FFmpeg stops reading depends on its queues, so here it is made to end after the third frame."""
    frames = [noise(16, 16)] * 5
    with SequenceEncoder(ENCODER, Size(16, 16), Fraction(25), 22, PARAMETERS["all-intra"]) as encoder:
        first = encoder._program
        for number, frame in enumerate(frames):
            if number == 3:
                monkeypatch.setattr(first, "feed", lambda planes: first.finish())
            encoder.add(frame)
        assert encoder._program is not first
        assert encoder.finish() == coded(frames, "all-intra")


def test_a_parameter_that_this_vvenc_lacks_is_found_out():
    assert ENCODER.takes("SearchRange=64") and not ENCODER.takes("NoSuchTool=1")


def test_frames_that_were_too_many_to_keep(monkeypatch):
    monkeypatch.setattr(vvc_clips, "_MOST_KEPT_BYTES", 1)
    assert len(list(decode_sequence(coded([np.zeros((16, 16, 3), np.uint8)] * 3, "all-intra")))) == 3
    with pytest.raises(VcmError, match="failed"):
        coded([noise(16, 16)] * 3, "all-intra")


def test_a_warning_of_the_encoder_is_not_counted_as_bits():
    assert b"Configuration" not in VvencEncoder("faster").encode(synthetic(64, 48), 37)
    assert vvc.bitstream_of(b"\0\0\1\x80Configuration warning: no ALF!\n\n") == b"\0\0\1\x80"


def test_an_encoder_that_stops_early_is_run_again(monkeypatch):
    frames, outputs = [synthetic(64, 48, seed) for seed in range(3)], []

    def first_is_lost(output):
        outputs.append(output)
        return output if len(outputs) > 1 else b""

    for module in (vvc, vvc_clips):
        monkeypatch.setattr(module, "bitstream_of", first_is_lost)
    with vvc_clips.SequenceEncoder(VvencEncoder(), vcm.Size(64, 48), 25, 40, vvc_clips.CLOSED_PERIOD) as encoder:
        for frame in frames:
            encoder.add(frame)
        assert len(list(vvc_clips.decode_sequence(encoder.finish()))) == 3 and len(outputs) == 2
    outputs.clear()
    assert VvencEncoder().encode(frames[0], 40) == outputs[1]
