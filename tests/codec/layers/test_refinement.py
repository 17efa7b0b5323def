"""The refinement of a toy base, under a toy picture's priors."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import latent_digests
import reference_decoder
import vcm
from reference_trellis import refined_levels
from support import synthetic
from vcm.codec.bitstream.container import Stream
from vcm.codec.bitstream.headers import quality_of_code
from vcm.codec.layers.base import coder as base_coder
from vcm.codec.layers.picture import coder as trellis_picture
from vcm.codec.layers.picture.base_prediction import conversion, step_ratio
from vcm.codec.layers.picture.colour_axes import rotation_matrix
from vcm.codec.wavelet import pyramid_scan as pyramid_walk
from vcm.metrics.picture import psnr


@pytest.fixture(scope="module")
def paths(toy_base, toy_picture, toy_refinement):
    return [toy_base.output, toy_picture.output, toy_refinement.output]


@pytest.fixture(scope="module")
def model(paths):
    return vcm.Model(paths)


def layers(stream):
    return {layer["name"]: layer for layer in vcm.info(stream)["layers"]}


def cost_in_bits(model, image, stream):
    error = np.square(vcm.decode(stream, model=model).pixels - image.astype(float)).sum()
    return error / trellis_picture.step_size(3) ** 2 / 0.4 + 8 * len(stream)


def test_it_wins_back_much_of_the_base(model, astronaut):
    both, alone = (
        vcm.encode(astronaut, "picture", quality=3, picture_codec=one, model=model) for one in ("learned", "alone")
    )
    assert list(layers(both)) == ["base", "refinement"] and list(layers(alone)) == ["picture-trellis"]
    # A better prior is partly spent on a different error, so the error counts too, at the quantiser's price.
    refined, plain = (cost_in_bits(model, astronaut, stream) for stream in (both, alone))
    assert refined - plain < 0.8 * 8 * layers(both)["base"]["bytes"]


def test_one_stream_serves_people_and_machines(model, astronaut):
    stream = vcm.encode(astronaut, "picture", quality=5, model=model)
    assert vcm.extract(stream, "machines") == vcm.encode(astronaut, "machines", quality=5, model=model)
    assert vcm.extract(vcm.encode(astronaut, quality=5, model=model), "picture") == stream
    assert vcm.infer(stream, "detection", model=model)[0].label == "person"
    assert not vcm.decode(stream, model=model).is_preview


@pytest.mark.parametrize(
    ("options", "qualities"),
    [
        ({"picture_quality": 1}, [1, 1]),
        ({"picture_quality": 6}, [5, 6]),
        ({"quality": 6, "picture_quality": 1}, [6, 1]),
    ],
)
def test_the_qualities_of_the_two_layers(model, astronaut, options, qualities):
    stream = vcm.encode(astronaut[:70, :90], "picture", model=model, **options)
    assert [layer["quality"] for layer in layers(stream).values()] == qualities
    assert psnr(astronaut[:70, :90], vcm.decode(stream, model=model).pixels) > 19 + 3 * qualities[1]


def test_a_rate_chooses_the_picture_over_a_given_base(model, astronaut):
    stream = vcm.encode(astronaut[:128], "picture", quality=2, bpp=1.5, model=model)
    assert layers(stream)["base"]["quality"] == 2 and vcm.info(stream)["bpp"] == pytest.approx(1.5, rel=0.05)


@pytest.mark.parametrize(("size", "view"), [((1, 1), 1), ((131, 2), 1), ((97, 65), 3), ((97, 65), 6), ((40, 90), 20)])
def test_any_size_and_view(model, size, view):
    stream = vcm.encode(synthetic(*size), "picture", quality=6, view=view, regions=[(0, 0, 9, 9)], model=model)
    assert psnr(synthetic(*size), vcm.decode(stream, model=model).pixels) > 36


@pytest.mark.parametrize(("size", "view", "tile"), [((150, 77), 640, 512), ((67, 50), 30, 12)])
def test_a_decoder_written_from_the_specification_agrees(paths, model, monkeypatch, astronaut, size, view, tile):
    monkeypatch.setattr(pyramid_walk, "TILE", tile)
    data = vcm.encode(
        astronaut[: size[1], 60 : 60 + size[0]], "picture", quality=6, picture_quality=4.5, view=view, model=model
    )
    found = latent_digests.latents(model, data)
    for name, theirs in zip(
        ("low", "details"), refined_levels(paths, reference_decoder.parse(data)[2], *size, tile)[0], strict=True
    ):
        assert (found[name][0].permute(1, 2, 0).numpy() == theirs).all()


@pytest.mark.parametrize(("threads", "environment"), latent_digests.OTHER_PROCESSORS)
def test_other_instruction_sets_and_thread_counts(paths, model, astronaut, tmp_path, threads, environment):
    for path in paths:
        shutil.copy(path, tmp_path)
    (tmp_path / "image.vcm").write_bytes(vcm.encode(astronaut[:201], "picture", quality=5, model=model))
    assert latent_digests.printed_digests(threads, environment, tmp_path) == latent_digests.digests(tmp_path) != {}


def test_it_needs_its_base_whole_and_the_base_outlives_it(model):
    data = vcm.encode(synthetic(48, 20), "picture", model=model)
    stream = Stream.from_bytes(data)
    with pytest.raises(vcm.StreamError, match="has no base layer"):
        vcm.decode(replace(stream, layers=stream.layers[1:]).to_bytes(), model=model)
    with pytest.raises(vcm.StreamError, match="refinement layer is truncated"):
        vcm.decode(data[:-3], model=model)
    assert vcm.extract(data[:-3], "machines") == vcm.extract(data, "machines")


@settings(max_examples=30)
@given(st.integers(0, 1), st.integers(0, 40), st.binary(max_size=200))
def test_garbage_behind_a_valid_checksum_is_refused_or_decoded(model, which, kept, garbage):
    stream = Stream.from_bytes(vcm.encode(synthetic(48, 20), "picture", model=model))
    both = list(stream.layers)
    both[which] = replace(both[which], payload=both[which].payload[:kept] + garbage)
    try:
        assert vcm.decode(replace(stream, layers=tuple(both)).to_bytes(), model=model).pixels.shape == (20, 48, 3)
    except vcm.StreamError as error:
        assert "damaged" in str(error)


def test_effort_does_not_make_it_worse(model, astronaut):
    def cost(effort):
        image = astronaut[:64, 64:128]
        return cost_in_bits(model, image, vcm.encode(image, "picture", quality=3, effort=effort, model=model))

    assert cost(1) <= 1.002 * cost(0)


@given(
    st.lists(st.integers(-73, 73), min_size=3, max_size=3), st.integers(0, 160), st.integers(0, 160), st.integers(0, 5)
)
def test_the_integer_conversion_follows_the_real_steps_and_rotation(code, base_code, picture_code, halvings):
    base, picture = quality_of_code(base_code), quality_of_code(picture_code)
    ratio = base_coder.step_size(base) * 2**halvings / trellis_picture.step_size(picture)
    matrix = conversion(code, step_ratio(base, halvings, picture)) / 4096
    assert np.allclose(matrix / ratio, rotation_matrix(np.array([code]))[0], atol=0.01)
