import csv
import io
import json
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import vcm
from latent_digests import decoded
from support import photo, sliding
from vcm.codec.bitstream.clip_container import packet_bytes
from vcm.codec.bitstream.clip_reader import ClipReader
from vcm.codec.bitstream.headers import Payload
from vcm.codec.layers.features.temporal import Memory
from vcm.codec.model import shipped_model
from vcm.data.images import size_of
from vcm.data.video.reader import open_clip
from vcm.metrics.picture import psnr


def coded(frames, uses="tracking", **options):
    return b"".join(vcm.encode_clip(frames, uses, **options))


def packets(data):
    return list(ClipReader(io.BytesIO(data)))


def latents(data):
    return {number: codec.latent for number, codec in decoded(shipped_model(), data, "objects")}


def true_latent(frame, quality):
    layer = shipped_model().current("objects").module
    network = shipped_model().network(layer.design.network)
    return layer.analyse(network.front(network.preprocess(frame)), network.input_size(size_of(frame)), quality)


@pytest.fixture(scope="module")
def whole_clip(sequence):
    return coded(sequence, "tracking,picture", quality=3, intra_period=4)


def test_the_decoder_has_exactly_the_encoders_memory():
    objects = shipped_model().current("objects").module
    temporal, (first, *rest) = shipped_model().current("temporal").module, (true_latent(one, 4.5) for one in sliding(4))
    ours = theirs = Memory.after_intra(objects.compress(first, 4.5)[1] * 64)
    for latent in rest:
        payload, ours = temporal.compress(latent, ours, 4.5, 1)
        theirs = temporal.decompress(payload, theirs, 4.5, 1)
        assert ours.coded.any() and all(map(torch.equal, ours, theirs))
        assert torch.equal(ours.latent, ours.latent.round())


def test_a_still_scene_costs_almost_nothing():
    intra, *inter = [p for p in packets(coded([photo("astronaut.png", 256)] * 8)) if isinstance(p, Payload)]
    assert sum(len(packet.data) for packet in inter[-4:]) < len(intra.data) / 50


def test_inter_frames_are_smaller_and_do_not_drift():
    frames = list(sliding(32, 416, 96, photo("astronaut.png", 96)))
    inter, intra = coded(frames), coded(frames[-8:], intra_period=1)
    assert len(inter) / 32 < 0.6 * len(intra) / 8
    found = latents(inter)

    def error_over_intra(number):
        latent = true_latent(frames[number - 1], 3)
        return (found[number] - latent).norm() / (
            shipped_model().current("objects").module.compress(latent, 3)[1] - latent
        ).norm()

    assert error_over_intra(32) < 1.1 * error_over_intra(16) < 1.6


def test_tracks_from_the_whole_clip_its_layer_and_a_later_entry(whole_clip):
    tracks = dict(vcm.infer_clip(whole_clip, "tracking"))
    assert list(tracks) == list(range(1, 10))
    assert {(found[0].label, found[0].track_id) for found in tracks.values()} == {("person", tracks[1][0].track_id)}
    assert dict(vcm.infer_clip(vcm.extract(whole_clip, "tracking"), "tracking")) == tracks
    facts = vcm.info(whole_clip)
    assert ([entry["frame"] for entry in facts["intra_frames"]], facts["bytes"]) == ([1, 5, 9], len(whole_clip))
    assert facts["kbps"] == pytest.approx(8 * len(whole_clip) * 25 / 9000)
    later = whole_clip[facts["intra_frames"][1]["offset"] :]
    assert vcm.extract(whole_clip, "all", start=5) == later
    assert list(vcm.infer_clip(later, "segmentation")) == list(vcm.infer_clip(whole_clip, "segmentation"))[4:]


def test_pictures_and_previews(whole_clip, sequence):
    originals = list(open_clip(sequence).frames())
    frames = list(vcm.decode_clip(vcm.extract(whole_clip, "picture")))
    assert [frame.number for frame in frames] == list(range(1, 10)) and not frames[0].is_preview
    assert min(psnr(original, frame.pixels) for original, frame in zip(originals, frames, strict=True)) > 25
    previews = list(vcm.decode_clip(coded(sequence, frame_step=3)))
    assert [(one.is_preview, one.pixels.shape) for one in previews] == [(True, originals[0].shape)] * 9


def test_skipped_frames_are_interpolated(sequence):
    data = coded(sequence, frame_step=3)
    assert [packet.frame for packet in packets(data) if isinstance(packet, Payload)] == [1, 4, 7, 9]
    boxes = np.array([found[0].bbox for _, found in vcm.infer_clip(data, "tracking")])
    assert len(boxes) == 9
    assert boxes[1:3] == pytest.approx(np.linspace(boxes[0], boxes[3], 4)[1:3], abs=0.01)


def test_after_damage_the_loss_is_reported_and_the_next_period_is_whole(whole_clip, cli, tmp_path):
    damaged, losses = bytearray(whole_clip), []
    damaged[sum(len(packet_bytes(packet)) for packet in packets(whole_clip)[:3]) + 2] ^= 4
    found, clean = (
        dict(vcm.infer_clip(bytes(damaged), "detection", on_loss=losses.append)),
        dict(vcm.infer_clip(whole_clip, "detection")),
    )
    assert losses == ["the objects layer is damaged: frames 3 to 4 are lost"]
    assert found == {number: clean[number] for number in (1, 2, 5, 6, 7, 8, 9)}
    assert len(list(vcm.decode_clip(bytes(damaged), on_loss=pytest.fail))) == 9
    (tmp_path / "a.vcm").write_bytes(damaged)
    cli("infer", tmp_path / "a.vcm", "--task", "tracking", "-o", tmp_path / "a.json").refused(1, "a.vcm", "3 to 4")
    assert json.loads((tmp_path / "a.json").read_text())[-1]["frame"] == 9
    cli("info", tmp_path / "a.vcm").refused(1, "3 to 4")
    cli("extract", tmp_path / "a.vcm", "--for", "tracking", "-o", tmp_path / "b.vcm").refused(1, "3 to 4")
    assert dict(vcm.infer_clip(tmp_path / "b.vcm", "detection", on_loss=losses.append)) == found


@settings(max_examples=15)
@given(st.integers(1, 5), st.integers(0, 30), st.binary(max_size=200))
def test_garbage_behind_a_valid_checksum_is_refused_or_decoded(whole_clip, which, kept, garbage):
    parts = packets(whole_clip)[:6]
    parts[which] = replace(parts[which], data=parts[which].data[:kept] + garbage)
    data = b"".join(packet_bytes(part) for part in parts)
    try:
        count = len(list(vcm.decode_clip(data, on_loss=print) if which == 5 else latents(data)))
    except vcm.StreamError:
        return
    assert count == 4


def test_each_frame_is_written_before_the_next_is_read():
    read = []
    frames = (read.append(frame) or frame for frame in sliding(3))
    assert [len(read) for _ in vcm.encode_clip(frames, "detection")] == [1, 1, 2, 3, 3]


def test_through_pipes_frame_by_frame(sequence, whole_clip):
    y4m = subprocess.run(
        [sys.executable, "-m", "vcm", "decode", "-", "-o", "-"], input=whole_clip, capture_output=True, check=True
    )
    command = [sys.executable, "-m", "vcm", "encode", "-", "--for", "tracking", "-q", "-o", "-"]
    parts = packets(subprocess.run(command, input=y4m.stdout, capture_output=True, check=True).stdout)
    command = [sys.executable, "-m", "vcm", "infer", "-", "--task", "tracking", "--format", "mot", "-q", "-o", "-"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as reader:
        for part in parts:
            reader.stdin.write(packet_bytes(part))
            reader.stdin.flush()
            while isinstance(part, Payload) and not reader.stdout.readline().startswith(b"%d," % part.frame):
                assert reader.poll() is None
    assert (reader.returncode, parts[0].rate, parts[-1].frame) == (0, 25, 9)


def test_a_clip_through_every_command(cli, sequence, tmp_path):
    stream = tmp_path / "a.vcm"
    assert cli("encode", sequence, "-o", stream, "--intra-period", 5, "--picture-quality", 1).status == 0
    assert "intra frames: 1, 6" in cli("info", stream).out
    # The person is barely detected in this coarse picture, so what is tracked below must not depend on a filter.
    for target, *flags in (("a.mp4", "--unfiltered"), ("frames",)):
        assert cli("decode", stream, "-o", tmp_path / target, *flags).status == 0
        assert open_clip(tmp_path / target).count() == 9
    assert cli("encode", tmp_path / "a.mp4", "-o", tmp_path / "b.vcm", "--for", "tracking").status == 0
    assert cli("infer", tmp_path / "b.vcm", "--task", "tracking", "-o", tmp_path / "b.json").status == 0
    row = next(row for row in json.loads((tmp_path / "b.json").read_text()) if row["label"] == "person")
    assert set(row) == {"file_name", "category_id", "label", "score", "bbox", "frame", "time", "track_id"}
    assert cli("infer", tmp_path / "b.vcm", "--task", "tracking", "-o", tmp_path / "b.txt").status == 0
    line = next(csv.reader((tmp_path / "b.txt").read_text().splitlines()))
    assert list(map(float, line)) == [1, row["track_id"], *row["bbox"], row["score"], -1, -1, -1]
    cli("encode", sequence, "-o", tmp_path / "c.vcm", "--for", "classification").refused(2, "classification")
    cli("decode", stream, "-o", tmp_path / "a.png").refused(2, "a.png", ".mp4")


def test_another_temporal_decoder_is_refused_by_name(whole_clip):
    entry, *rest = packets(whole_clip)[:3]
    data = b"".join(
        packet_bytes(part) for part in (replace(entry, layers=(replace(entry.layers[0], inter_id=b"\1\2\3"),)), *rest)
    )
    with pytest.raises(vcm.StreamError, match="temporal layer was made for decoder 010203"):
        latents(data)


def test_any_size_and_rate():
    (frame,) = vcm.decode_clip(coded([np.zeros((3, 17, 3), np.uint8)], "all", fps="30000/1001"))
    assert (frame.pixels.shape, frame.fps) == ((3, 17, 3), Fraction(30000, 1001))


@pytest.mark.parametrize("periods_kept", [0, 1])
def test_the_base_shows_the_frames_whose_picture_was_never_written(periods_kept):
    frames = list(sliding(2 * periods_kept + 2))
    *packets, picture, end = vcm.encode_clip(frames, "machines,picture", quality=4, intra_period=2)
    found = list(vcm.decode_clip(b"".join(packets), on_loss=(losses := []).append, unfiltered=True))
    assert [frame.is_preview for frame in found] == [False] * 2 * periods_kept + [True] * 2
    assert [frame.number for frame in found] == list(range(1, len(frames) + 1)) and len(losses) == 1
    *_, expected = vcm.decode_clip(vcm.extract(b"".join([*packets, picture, end]), "machines"))
    assert (found[-1].pixels == expected.pixels).all()
