"""Clips with a base and a learned picture, from toy weights."""

import io
import shutil
from dataclasses import replace
from itertools import takewhile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import latent_digests
import reference_area
import reference_inter
import reference_trellis
import toys
import vcm
from support import ROOT, synthetic
from vcm.codec.bitstream.clip_container import packet_bytes
from vcm.codec.bitstream.clip_reader import ClipReader
from vcm.codec.bitstream.headers import Payload
from vcm.codec.inter.coder import Steps
from vcm.codec.layers.base.inter import conditions, encoder
from vcm.codec.layers.interface import DecoderOptions, EncoderOptions, InputFrame, open_codecs
from vcm.codec.pipeline.plan import plan_for
from vcm.data.images import write_image
from vcm.metrics.picture import psnr
from vcm.system.programs import NoEncoderError
from vcm.weights import FOLDER


@pytest.fixture(scope="module")
def paths(toy_base, toy_picture, toy_refinement, toy_inter, toy_clips, photos, tmp_path_factory):
    under = [one.output for one in (toy_base, toy_picture, toy_refinement, toy_inter)]
    return [
        *under,
        toys.train("picture-inter", toy_clips, tmp_path_factory, toys.INTER, photos=[photos], model=under).output,
    ]


@pytest.fixture(scope="module")
def model(paths):
    return vcm.Model(paths)


@pytest.fixture(scope="module")
def pan(astronaut):
    return [astronaut[number : 150 + number, 3 * number : 200 + 3 * number] for number in range(6)]


@pytest.fixture(scope="module")
def whole(model, pan):
    return b"".join(vcm.encode_clip(pan, "all", quality=5, intra_period=3, picture_codec="learned", model=model))


def packets(data):
    return list(ClipReader(io.BytesIO(data)))


def codecs(model, size, quality, view=None):
    headers = plan_for(model, "picture", "learned", True, True).headers(quality, quality, quality)
    return open_codecs(model, headers, size, EncoderOptions(view, fps=30))


def lengths(data, layer):
    return [len(one.data) for one in packets(data) if isinstance(one, Payload) and one.layer.kind.name == layer]


def test_motion_saves_most_of_both_layers(whole):
    for layer in ("base", "refinement"):
        intra, *inter = lengths(whole, layer)[:3]
        assert max(inter) < 0.6 * intra


def test_quality_holds_at_an_intra_frames_steps_and_coarser_ones_save_bytes(pan, monkeypatch):
    # On the shipped weights: a toy's training, and so its margin, differs between processors.
    whole = b"".join(vcm.encode_clip(pan, quality=5, intra_period=3, picture_codec="learned"))
    monkeypatch.setattr(encoder, "steps_for", lambda *_: conditions.Steps(7, 4, 3, 1))
    even = b"".join(vcm.encode_clip(pan, "machines", quality=5, intra_period=3))
    assert sum(lengths(whole, "base")) < sum(lengths(even, "base"))
    for data in (whole, even):
        decibels = [psnr(source, one.pixels) for source, one in zip(pan, vcm.decode_clip(data), strict=True)]
        assert min(decibels) > decibels[0] - 1 > 22


def test_a_still_scene_comes_to_cost_nothing(model, astronaut):
    data = b"".join(vcm.encode_clip([astronaut[:130, :190]] * 8, "machines", quality=4, model=model))
    assert lengths(data, "base")[-2:] == [0, 0]
    *_, before, last = vcm.decode_clip(data, model=model)
    assert (before.pixels == last.pixels).all() and last.is_preview


@pytest.mark.parametrize(
    ("size", "quality", "view"), [((1, 1), 6, 640), ((131, 70), 6, 640), ((140, 65), 2, 60), ((700, 9), 3, 640)]
)
def test_the_decoder_holds_exactly_what_the_encoder_does(model, size, quality, view):
    encoders, decoders = (codecs(model, vcm.Size(*size), quality, view) for _ in range(2))
    for number in range(4):
        frame = InputFrame(np.roll(synthetic(*size, number // 3), 2 * number, 1))
        for writer, reader in zip(encoders, decoders, strict=True):
            reader.decode(writer.encode(frame, min(number, 1)), min(number, 1))
            for ours, theirs in zip(writer.latent.levels, reader.latent.levels, strict=True):
                assert all(
                    np.array_equal(*pair) and pair[0].dtype == np.float32 for pair in zip(ours, theirs, strict=True)
                )


def specified_period(base_class, paths, layers, size):
    intra = {
        8: (*layers[8], reference_trellis.base_levels(paths[0], *layers[8], *size)),
        9: (*layers[9], reference_trellis.refined_levels(paths, layers, *size)),
    }
    return reference_inter.Period(base_class, paths[3], paths[4], intra, *size)


def assert_same(ours, specified):
    for one, other in zip(ours, specified, strict=True):
        assert np.array_equal(one[0].transpose(1, 2, 0), other)


def assert_same_picture(picture, period):
    low, details = picture.reference.coefficients
    assert_same([*details, low], period.picture.maps)


@pytest.mark.parametrize(("quality", "view"), [(6, 640), (3, 640), (5, 100)])
def test_a_decoder_written_from_the_specification_agrees(paths, model, astronaut, monkeypatch, quality, view):
    size, code = vcm.Size(199, 141), 32 * (quality - 1)
    frames = [astronaut[2 * n :, 3 * n :][: size.height, : size.width].copy() for n in (0, 1, 0, 0, 0, 0)]
    frames[4][10:40, 196:] = frames[4][90:120, 10:40] = (255, 0, 0)
    base, picture = codecs(model, size, quality, view)
    layers = {8: (code, base.encode(InputFrame(frames[0]), 0)), 9: (code, picture.encode(InputFrame(frames[0]), 0))}
    period = specified_period(reference_area.Base, paths, layers, size)
    for frame, luma, colour in zip(frames[1:], (5, 0, 7, 2, 4), (3, 1, 6, 4, 0), strict=True):
        picture.steps, own = Steps(luma, colour), conditions.Steps(2 * colour, 2 * luma + 1, luma, colour)
        monkeypatch.setattr(encoder, "steps_for", lambda *_, own=own: own)
        period.decode(base.encode(InputFrame(frame), 1), picture.encode(InputFrame(frame), 1))
        assert_same(base.period.scene.planes, period.base.planes)
        assert_same_picture(picture, period)


def test_the_background_is_kept_as_specified(model, paths, astronaut):
    base, _ = codecs(model, size := vcm.Size(130, 70), 5)
    frames = [astronaut[:70, :130].copy() for _ in range(17)]
    for frame in frames[1:15] + frames[16:]:
        frame[16:48, 32:80] = (0, 250, 0)
    levels = reference_trellis.base_levels(paths[0], 128, base.encode(InputFrame(frames[0]), 0), *size)
    specified = reference_area.Base(paths[3], 160, *size, levels)
    for frame in frames[1:]:
        specified.decode(base.encode(InputFrame(frame), 1))
        assert_same([*base.period.scene.planes, *base.period.scene.background], specified.planes + specified.background)
    assert (specified.motion[0][..., 0] == 1025).any()


def test_a_golden_clip_with_rests_and_a_background_decodes_as_specified():
    entry, *rest = packets((ROOT / "tests" / "golden-3" / "clip-background.vcm").read_bytes())
    intra, *inter = (one.data for one in rest if isinstance(one, Payload))
    (base,) = open_codecs(vcm.Model(), entry.layers, entry.size)
    code, from_background = round(32 * (base.quality - 1)), 0
    base.decode(intra, 0)
    levels = reference_trellis.base_levels(FOLDER / "base.safetensors", code, intra, *entry.size)
    specified = reference_area.Base(FOLDER / "base-conditional.safetensors", code, *entry.size, levels)
    for payload in inter:
        base.decode(payload, 1), specified.decode(payload)
        assert_same([*base.period.scene.planes, *base.period.scene.background], specified.planes + specified.background)
        from_background += (specified.motion[0][..., 0] == 1025).sum()
    assert from_background and b"" in inter


def test_a_released_clip_decodes_as_specified():
    entry, *rest = packets((ROOT / "tests" / "golden-2" / "clip-refined.vcm").read_bytes())
    headers = [one for one in entry.layers if one.kind.code in (8, 9)]
    payloads = [[one for one in rest if isinstance(one, Payload) and one.layer == layer] for layer in headers]
    names = "base", "trellis-picture", "refinement", "base-inter", "picture-inter"
    layers = {one.layer.kind.code: (round(32 * (one.layer.quality - 1)), one.data) for one, *_ in payloads}
    period = specified_period(
        reference_inter.RetiredBase, [FOLDER / f"{name}.safetensors" for name in names], layers, entry.size
    )
    (base, picture), pairs = open_codecs(vcm.Model(), headers, entry.size), list(zip(*payloads, strict=True))
    assert pairs[1][0].gap
    for lower, upper in pairs[:1] + list(takewhile(lambda pair: pair[0].gap, pairs[1:])):
        base.decode(lower.data, lower.gap), picture.decode(upper.data, upper.gap)
        if lower.gap:
            period.decode(lower.data, upper.data)
            assert_same([level.details for level in base.latent.levels[1:]], period.base.maps[1:6])
            assert_same_picture(picture, period)


@pytest.mark.parametrize(("threads", "environment"), latent_digests.OTHER_PROCESSORS)
def test_other_instruction_sets_and_thread_counts(paths, whole, tmp_path, threads, environment):
    for path in paths:
        shutil.copy(path, tmp_path)
    (tmp_path / "clip.vcm").write_bytes(vcm.extract(whole, "picture", start=4))
    assert latent_digests.printed_digests(threads, environment, tmp_path) == latent_digests.digests(tmp_path) != {}


def test_extracting_codes_nothing_again(model, pan, whole):
    options = {"quality": 5, "intra_period": 3, "model": model}
    assert [layer["name"] for layer in vcm.info(whole)["layers"]] == ["objects", "base", "refinement"]
    for use in ("machines", "detection"):
        assert vcm.extract(whole, use) == b"".join(vcm.encode_clip(pan, use, **options))
    assert [layer["name"] for layer in vcm.info(vcm.extract(whole, "picture"))["layers"]] == ["base", "refinement"]
    assert vcm.extract(base := vcm.extract(whole, "machines"), "tracking") == base


def test_the_base_feeds_any_network_and_the_tracker(model, whole):
    base, other = vcm.extract(whole, "machines", start=4), "yolox-nano:split=backbone"
    tracks = dict(vcm.infer_clip(base, "tracking", model=model))
    assert list(tracks) == [4, 5, 6] and len({found[0].track_id for found in tracks.values()}) == 1
    by_other = dict(vcm.infer_clip(vcm.extract(whole, "all", start=4), "detection", network=other, model=model))
    assert by_other == dict(vcm.infer_clip(base, "detection", model=model))


@pytest.mark.parametrize("is_missing", [False, True])
@pytest.mark.parametrize(
    ("layer", "lost"), [("objects", {"objects"}), ("base", {"base", "refinement"}), ("refinement", {"refinement"})]
)
def test_damage_loses_only_what_depends_on_it_until_the_next_entry(model, whole, layer, lost, is_missing):
    def spoilt(packet):
        data = packet_bytes(packet)
        is_hit = isinstance(packet, Payload) and (packet.layer.kind.name, packet.frame) == (layer, 2)
        return data if not is_hit else b"" if is_missing else data[:-3] + bytes([data[-3] ^ 1]) + data[-2:]

    data, told = b"".join(map(spoilt, packets(whole))), []
    assert {one["name"] for one in vcm.info(data)["layers"] if one["damage"]} == lost
    numbers = [frame.number for frame in vcm.decode_clip(data, model=model, on_loss=told.append)]
    assert (numbers, len(told)) == (([1, 4, 5, 6], 1) if "refinement" in lost else ([1, 2, 3, 4, 5, 6], 0))


@settings(max_examples=30)
@given(st.sampled_from(["base", "picture"]), st.integers(0, 12), st.binary(max_size=80))
def test_garbage_behind_a_valid_checksum_is_refused_or_decoded(model, layer, kept, garbage):
    frames = [np.roll(synthetic(70, 20), number, 1) for number in (0, 3)]
    parts = packets(b"".join(vcm.encode_clip(frames, "picture", picture_codec="learned", model=model)))
    at = -2 if layer == "picture" else -3
    parts[at] = replace(parts[at], data=parts[at].data[:kept] + garbage)
    try:
        assert len(list(vcm.decode_clip(b"".join(packet_bytes(one) for one in parts), model=model))) == 2
    except vcm.StreamError as error:
        assert "damaged" in str(error)


def test_skipped_frames_repeat(model, pan):
    data = b"".join(vcm.encode_clip(pan[:4], "picture", picture_codec="learned", frame_step=2, model=model))
    frames = list(vcm.decode_clip(data, model=model))
    assert [frame.number for frame in frames] == [1, 2, 3, 4] and len(lengths(data, "refinement")) == 3
    assert (frames[0].pixels == frames[1].pixels).all() and (frames[2].pixels != frames[3].pixels).any()


def test_the_picture_is_vvc_unless_there_is_no_encoder(model, pan, monkeypatch):
    def names():
        return [
            one["name"]
            for one in vcm.info(b"".join(vcm.encode_clip([pan[0][:32, :32]], "picture", model=model)))["layers"]
        ]

    def no_encoder():
        raise NoEncoderError("none")

    assert names() == ["picture-vvc"]
    monkeypatch.setattr("vcm.codec.layers.vvc.codec.VvencEncoder", no_encoder)
    assert names() == ["base", "refinement"]


def test_the_command_line_and_an_evaluation(paths, cli, pan, tmp_path):
    for number, frame in enumerate(pan[:4]):
        write_image(tmp_path / "clips" / "a" / f"{number}.png", frame)
    models, stream = [word for path in paths for word in ("--model", path)], tmp_path / "a.vcm"
    encode = ("encode", tmp_path / "clips" / "a", "-o", stream, *models)
    assert cli(*encode, "--for", "picture", "--picture-codec", "learned", "--regions", "yolox-nano").status == 0
    assert (
        cli("decode", stream, "-o", tmp_path / "a.y4m", *models).status == 0 and "refinement" in cli("info", stream).out
    )
    cli(*encode, "--for", "tracking", "--view", 99).refused(2, "apply to the base")
    spec = f"vcm:layer=base,quality=5+6,model={paths[0]}+{paths[3]}"
    rows = vcm.drift(spec, 4, data=tmp_path / "a.y4m", workers=1, progress=False)
    assert [(row.first_age, row.last_age) for row in rows] == [(0, 0), (1, 1), (2, 2), (3, 3)] * 2
    assert rows[0].accuracy == rows[4].accuracy == rows[4].all_intra > 0  # An intra frame is one finer, up to 6.


@pytest.mark.parametrize("quality", [2, 4, 6])
def test_late_in_a_period_a_moving_picture_is_about_as_good_as_one_coded_alone(astronaut, quality):
    frames = [astronaut[n : n + 128, 2 * n : 2 * n + 192].copy() for n in range(24)]

    def last_psnr(has_inter_frames):
        plan = plan_for(vcm.Model(), "machines", None, True, has_inter_frames)
        (base,) = open_codecs(plan.model, plan.headers(quality), vcm.Size(192, 128))
        for number, frame in enumerate(frames):
            base.encode(InputFrame(frame), int(has_inter_frames and number > 0))
        return psnr(frames[-1], base.picture(DecoderOptions(decoder="fast")))

    assert last_psnr(True) > last_psnr(False) - 1
