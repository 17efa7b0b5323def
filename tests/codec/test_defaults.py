"""What default settings keep: detail, accuracy, and every frame that was coded."""

import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vcm
from support import GOLDEN, sliding, synthetic
from vcm.codec.bitstream.container import Stream
from vcm.codec.layers.base.coder import halved, halvings_for
from vcm.core.registry import make_codec, make_network
from vcm.data.images import write_image

STRIPES = np.broadcast_to((128 + 90 * np.sin(np.arange(1400) * np.pi / 3))[:, None], (32, 1400, 3)).astype(np.uint8)


def layers_of(data):
    return {layer["name"]: layer["quality"] for layer in vcm.info(data)["layers"]}


def halvings_in(data):
    return Stream.from_bytes(data).layers[0].payload[0] % 16


def test_an_image_gets_the_one_scalable_stream():
    data = vcm.encode(synthetic(64, 48))
    assert layers_of(data) == {"base": 5, "refinement": 5}
    assert set(vcm.info(data)["uses"]) == {
        "machines",
        "classification",
        "detection",
        "segmentation",
        "tracking",
        "picture",
    }
    assert layers_of(vcm.encode(synthetic(64, 48), "all")) == {"scene": 3, "objects": 3, "base": 5, "refinement": 5}
    assert layers_of(vcm.encode(synthetic(64, 48), "picture", picture_quality=2)) == {"base": 2, "refinement": 2}


def test_a_tuned_encoder_is_used_without_being_asked_for():
    model = vcm.Model(encoder=GOLDEN / "encoder.safetensors")
    assert list(layers_of(vcm.encode(synthetic(64, 48), model=model))) == ["objects", "base", "refinement"]


def test_the_base_keeps_the_full_size_unless_told_what_the_network_sees():
    assert vcm.decode(vcm.encode(STRIPES, "machines")).pixels.std() > 0.5 * STRIPES.std()
    assert halvings_in(vcm.encode(STRIPES, "machines", network="yolox-nano")) == 1
    assert halvings_in(vcm.encode(STRIPES, "machines", view=300)) == 2
    with pytest.raises(vcm.UsageError, match="one or the other"):
        vcm.encode(STRIPES, "machines", view=300, network="yolox-nano")


def test_an_evaluation_takes_the_view_from_its_network():
    codec = make_codec("vcm:layer=base")
    codec.prepare("detection", make_network("yolox-nano"))
    assert halvings_in(codec.encode(STRIPES, {"quality": 3})) == 1


@given(st.builds(vcm.Size, *[st.integers(1, 9000)] * 2), st.builds(vcm.Size, *[st.integers(1, 1400)] * 2))
def test_no_side_is_halved_below_what_the_network_sees(size, seen):
    network = vcm.FunctionNetwork(list, "detection", ["thing"])
    network.seen_size = lambda _: seen
    count = halvings_for(size, network)
    assert count == 0 or all(side >= least for side, least in zip(halved(size, count), seen, strict=True))
    assert any(side >> count + 1 < least for side, least in zip(size, seen, strict=True))


@pytest.mark.parametrize("use", ["machines", "picture"])
def test_a_tiny_stream_cannot_claim_a_huge_picture(use, monkeypatch):
    blank = Stream.from_bytes(vcm.encode(np.full((8, 8, 3), 118, np.uint8), use))
    began, huge = time.process_time(), replace(blank, size=vcm.Size(11264, 11264)).to_bytes()
    for read in (vcm.decode, lambda data: vcm.infer(data, "detection")):
        with pytest.raises(vcm.StreamError, match="too few for the 11264x11264 pixels"):
            read(huge)
    assert time.process_time() - began < 30
    monkeypatch.setattr("vcm.codec.pipeline.decoder._FREE_PIXELS", 1)
    monkeypatch.setattr("vcm.codec.pipeline.decoder._PIXELS_PER_BYTE", 1)
    monkeypatch.setenv("VCM_TRUST_SIZES", "1")
    assert vcm.decode(blank.to_bytes()).pixels.shape == (8, 8, 3)


@pytest.fixture(scope="module")
def clip():
    return b"".join(vcm.encode_clip(sliding(7), "machines", quality=2, intra_period=3))


@pytest.mark.parametrize(("start", "first"), [(1, 1), (3, 1), (4, 4), (6, 4), (7, 7)])
def test_a_cut_includes_the_frame_that_it_was_asked_to_start_at(clip, start, first):
    facts = vcm.info(vcm.extract(clip, start=start))
    assert (facts["intra_frames"][0]["frame"], facts["frames"]) == (first, 8 - first)


def test_a_cut_past_the_end_is_refused(clip):
    with pytest.raises(vcm.StreamError, match="last intact frame is 7"):
        vcm.extract(clip, start=8)


@given(st.data())
def test_the_footage_before_a_truncation_is_extracted_as_a_whole_clip(clip, data):
    end, told = data.draw(st.integers(vcm.info(clip)["intra_frames"][1]["offset"], len(clip) - 1)), []
    mended = vcm.extract(clip[:end], on_loss=told.append)
    facts = vcm.info(mended)
    assert len(told) == 1 and "truncated" in told[0] and facts["frames"] >= 3 and not facts["layers"][0]["damage"]
    assert clip.startswith(mended[:-9])


@pytest.mark.parametrize("bad", [np.zeros((5, 5, 3), np.uint8), "no frame"])
def test_a_bad_frame_closes_the_clip_with_all_that_came_before(bad):
    packets = []
    with pytest.raises(vcm.VcmError):
        for packet in vcm.encode_clip([*sliding(2), bad], "machines,picture", quality=1):
            packets.append(packet)
    assert b"".join(packets) == b"".join(vcm.encode_clip(sliding(2), "machines,picture", quality=1))


def test_coding_a_base_and_cutting_streams_import_no_torch(tmp_path):
    write_image(tmp_path / "a.png", synthetic(64, 48))
    commands = ["encode a.png --for machines -o a.vcm", "extract a.vcm --for machines -o b.vcm", "info b.vcm"]
    script = f"import sys, vcm.cli; print([vcm.cli.main(one.split()) for one in {commands}], 'torch' in sys.modules)"
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert run.stdout.endswith("[0, 0, 0] False\n"), run.stderr
