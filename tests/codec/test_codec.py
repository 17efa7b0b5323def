import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vcm
from latent_digests import latent_of
from support import GOLDEN, photo, synthetic
from vcm.codec.bitstream.container import Stream
from vcm.core.registry import DEFAULT_NETWORKS, make_network
from vcm.core.tensors import count_multiply_adds
from vcm.metrics.picture import psnr
from vcm.weights import FOLDER

TASKS = list(DEFAULT_NETWORKS)


@pytest.mark.parametrize("task", TASKS)
def test_a_whole_stream_and_its_extracted_layer_predict_the_same(whole_stream, task):
    extracted = vcm.extract(whole_stream, task)
    assert len(extracted) < len(whole_stream) / 2
    assert vcm.infer(extracted, task) == vcm.infer(whole_stream, task) != []


def test_extracting_gives_the_bytes_of_encoding_for_that_use(astronaut, whole_stream):
    assert vcm.extract(whole_stream, "detection") == vcm.encode(astronaut, "detection")


def test_infer_never_runs_the_reconstruction_decoder(whole_stream):
    def modules_run_by(action):
        seen = set()
        sys.setprofile(lambda frame, *_: seen.add(frame.f_globals.get("__name__")))
        try:
            action()
        finally:
            sys.setprofile(None)
        return seen

    for stream, names in (
        (whole_stream, ("picture.network", "picture.coder", "base.coder")),
        (GOLDEN / "image-all.vcm", ("retired.picture", "retired.restoration", "features.preview")),
    ):
        reconstruction = {f"vcm.codec.layers.{name}" for name in names}
        assert reconstruction <= modules_run_by(partial(vcm.decode, stream))
        for task in TASKS:
            assert not reconstruction & modules_run_by(partial(vcm.infer, stream, task))


def test_heads_see_what_is_there():
    stream = vcm.encode(photo("chelsea.png", 451), "detection,classification")
    assert len(stream) < 3000
    assert vcm.infer(stream, "classification")[0].category_id in range(281, 286)
    best = vcm.infer(stream, "segmentation")[0]
    assert (best.label, best.category_id, best.segmentation["size"]) == ("cat", 17, [300, 451])


@pytest.mark.parametrize("use", ["classification", "detection", "picture"])
def test_rate_rises_with_quality(astronaut, use):
    lengths = [len(vcm.encode(astronaut, use, quality=quality)) for quality in (1, 1.5, 2, 3, 4, 5, 6)]
    assert lengths == sorted(set(lengths))


def test_picture_quality_is_its_own(astronaut):
    streams = [vcm.encode(astronaut, "all", quality=2, picture_quality=quality) for quality in (1, 6)]
    assert vcm.extract(streams[0], "detection") == vcm.extract(streams[1], "detection")
    low, high = (psnr(astronaut, vcm.decode(stream).pixels) for stream in streams)
    assert 24 < low < 32 < 38 < high


@pytest.mark.parametrize(("uses", "bpp"), [("detection", 0.2), ("classification", 0.1), ("all", 1.3)])
def test_bpp_lands_within_five_percent(astronaut, uses, bpp):
    assert vcm.info(vcm.encode(astronaut, uses, bpp=bpp))["bpp"] == pytest.approx(bpp, rel=0.05)


def test_an_unreachable_bpp_warns(astronaut):
    with pytest.warns(vcm.VcmWarning, match="out of reach"):
        vcm.encode(astronaut, "classification", bpp=50)


@pytest.mark.parametrize(
    "options",
    [
        {"quality": 0},
        {"quality": float("nan")},
        {"bpp": -1},
        {"uses": "detektion"},
        {"effort": 99},
        {"uses": "detection", "quality": 2, "bpp": 0.1},
    ],
)
def test_bad_options_are_usage_errors(astronaut, options):
    with pytest.raises(vcm.UsageError):
        vcm.encode(astronaut, **options)


def test_the_objects_layer_alone_decodes_to_a_preview(astronaut, whole_stream):
    preview = vcm.decode(vcm.extract(whole_stream, "detection"))
    assert preview.is_preview and not vcm.decode(whole_stream).is_preview
    finest = vcm.decode(vcm.encode(astronaut, "detection", quality=6))
    flat = psnr(astronaut, np.full_like(astronaut, astronaut.mean()))
    assert flat < psnr(astronaut, preview.pixels) < psnr(astronaut, finest.pixels) > flat + 3
    with pytest.raises(vcm.StreamError, match="no picture"):
        vcm.decode(vcm.extract(whole_stream, "classification"))


@pytest.mark.parametrize("size", [(1, 1), (17, 3), (401, 499), (8000, 64)])
@pytest.mark.parametrize("codec", ["learned", "vvc"])
def test_any_size(size, codec):
    if codec == "vvc" and size[0] > 20:
        size = (size[0] // 8 | 1, size[1] // 4)
    image = synthetic(*size)
    stream = vcm.encode(image, "all", quality=5, picture_codec=codec)
    assert psnr(image, vcm.decode(stream).pixels) > (30 if codec == "learned" else 20)
    assert len(vcm.infer(stream, "classification")) == 5
    assert all(found.segmentation["size"] == [size[1], size[0]] for found in vcm.infer(stream, "segmentation"))


def test_a_vvc_picture_needs_no_other_layer(astronaut):
    stream = vcm.extract(vcm.encode(astronaut[:64, :64], picture_codec="vvc"), "picture")
    assert [layer["name"] for layer in vcm.info(stream)["layers"]] == ["picture-vvc"]


def test_another_decoder_is_refused_by_name(whole_stream):
    stream = Stream.from_bytes(whole_stream)
    foreign = replace(stream, layers=(replace(stream.layers[1], decoder_id=b"\xab\xcd\xef"),))
    with pytest.raises(vcm.StreamError, match=f"decoder abcdef.*has {stream.layers[1].decoder_id.hex()}"):
        vcm.infer(foreign.to_bytes(), "detection")


@pytest.fixture(scope="module")
def small_streams():
    choices = [{}, {"picture_codec": "vvc"}, {"model": vcm.Model(FOLDER / "picture.safetensors")}]
    return [Stream.from_bytes(vcm.encode(synthetic(48, 20), "all", **options)) for options in choices]


@settings(max_examples=100)
@given(st.integers(0, 2), st.integers(0, 3), st.integers(0, 60), st.binary(max_size=200))
def test_garbage_behind_a_valid_checksum_is_refused_or_decoded(small_streams, which, number, kept, garbage):
    stream = small_streams[which]
    layers = list(stream.layers)
    layers[number] = replace(layers[number], payload=layers[number].payload[:kept] + garbage)
    data = replace(stream, layers=tuple(layers)).to_bytes()
    try:
        if number >= 2:
            assert vcm.decode(data).pixels.shape == (20, 48, 3)
        else:
            assert all(0 <= found.score <= 1 for found in vcm.infer(data, TASKS[number]))
    except vcm.StreamError as error:
        assert "\n" not in str(error)


@pytest.mark.parametrize("task", ["classification", "detection"])
def test_the_encoder_is_lighter_than_its_network(task):
    image, network = synthetic(640, 480), make_network(DEFAULT_NETWORKS[task])
    assert count_multiply_adds(lambda: vcm.encode(image, task)) < count_multiply_adds(
        lambda: network.predict(image, vcm.Size(640, 480))
    )


def test_effort_lowers_the_cost_that_the_layer_was_trained_for(astronaut):
    model, image = vcm.Model(), astronaut[:128]
    layer, network = model.current("objects").module, model.network("yolox-nano")
    teacher = network.tail(network.front(network.preprocess(image)))

    def cost(effort):
        data = vcm.encode(image, "detection", quality=2, effort=effort)
        stream = Stream.from_bytes(data)
        features = layer.synthesise(latent_of(model, data, "objects"), network.input_size(stream.size), 2)
        return network.distillation_loss(network.tail(features), teacher) + layer.encoder.log_bit_prices[
            1
        ].exp() * 8 * len(data)

    assert cost(1) < 0.98 * cost(0)
