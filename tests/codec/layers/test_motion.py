"""Motion: its arithmetic, its coding and its search."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reference_decoder
import reference_inter
from vcm.codec.entropy.ans import IntervalReader, IntervalWriter
from vcm.codec.inter.compensation import change_by
from vcm.codec.inter.motion import VECTOR_LIMIT, Motion
from vcm.codec.inter.motion_search import search
from vcm.codec.inter.reference import Coefficients, Reference
from vcm.codec.wavelet import transform as wavelet
from vcm.core.types import Size

seeds, sides = st.integers(0, 2**32 - 1), st.integers(1, 90)


def uniform(size, x, y):
    return np.tile([x, y], (*wavelet.level_shape(size.height, size.width, 4), 1))


@given(seeds, sides, sides, st.integers(-9, 9), st.integers(-9, 9), st.sampled_from([1, 2]))
def test_whole_pixels_move_exactly_and_edges_repeat(seed, width, height, x, y, scale):
    rows, columns = wavelet.level_shape(height, width, 2 - scale)
    plane = np.random.default_rng(seed).integers(-4000, 4000, (1, rows, columns)).astype(np.float32)
    moved = plane + change_by(uniform(Size(width, height), 4 * x, 4 * y), plane, scale)
    places = (np.arange(rows) + scale * y).clip(0, rows - 1), (np.arange(columns) + scale * x).clip(0, columns - 1)
    assert (moved[0] == plane[0][np.ix_(*places)]).all()


@given(st.integers(-16, 16))
def test_any_fraction_keeps_a_flat_area_and_follows_a_ramp(x):
    ramp = np.broadcast_to(64 * np.arange(40, dtype=np.float32), (1, 4, 40))
    assert abs(change_by(uniform(Size(80, 8), x, 5), ramp)[0, :, 8:-8] - 16 * x).max() <= 1
    assert not change_by(uniform(Size(80, 8), x, 5), np.full((1, 4, 40), 777, np.float32)).any()


@settings(max_examples=30)
@given(seeds, sides, sides, st.sampled_from([1, 2, 4]), st.sampled_from([4000, 2**18]))
def test_any_vectors_move_a_plane_as_specified(seed, width, height, scale, peak):
    random = np.random.default_rng(seed)
    plane = random.integers(-peak, peak, (height, width, 2))
    vectors = random.laplace(0, 2, (-(-height // (8 * scale)), -(-width // (8 * scale)), 2)).astype(int) ** 3
    ours = change_by(vectors, plane.transpose(2, 0, 1).astype(np.float32), scale)
    assert (ours.transpose(1, 2, 0) == reference_inter.change_of(plane, vectors, scale)).all()


@given(seeds, sides, sides)
def test_the_integer_analysis_follows_the_real_one(seed, width, height):
    maps = np.random.default_rng(seed).integers(-4000, 4000, (1, 2, height, width)).astype(np.float32)
    for exact, real in zip(wavelet.analyse(maps, exact=True), wavelet.analyse(maps), strict=True):
        assert (exact % 1 == 0).all() and abs(exact - real).max() < 8


@given(seeds, st.integers(1, 30), st.integers(1, 30), st.sampled_from([0.05, 0.5, 3, 900]))
def test_motion_survives_coding_as_specified(seed, rows, columns, spread):
    random, specified = np.random.default_rng(seed), reference_decoder.no_motion(rows, columns)
    written = read = Motion.after_intra(rows, columns)
    for _ in range(3):
        vectors = random.laplace(0, spread, (rows, columns, 2)).clip(-VECTOR_LIMIT, VECTOR_LIMIT).astype(int)
        written = written.write(writer := IntervalWriter(), vectors)
        read = read.read(reader := IntervalReader(data := writer.finish()))
        reader.finish()
        specified = reference_decoder.next_motion(reference_decoder.Ans(data), *specified)
        assert all((one[0] == vectors).all() for one in (written, read, specified))


@pytest.mark.parametrize(("x", "y"), [(0, 0), (1, 0), (-5, 3), (9, -7)])
def test_the_search_finds_a_pan_and_says_it_briefly(astronaut, x, y):
    luma, still = astronaut.mean(2, dtype=np.float32) * 5, Motion.after_intra(25, 25)
    now, before = (
        part.repeat(2, 0).repeat(2, 1) for part in (luma[20 + y : 220 + y, 20 + x : 220 + x], luma[20:220, 20:220])
    )
    vectors = search(now, before, still.vectors, np.full((25, 25), 1 / 77 / 4))
    assert np.median(vectors, (0, 1)).tolist() == [4 * x, 4 * y]
    still.write(writer := IntervalWriter(), vectors)
    assert writer.bits < (25 * 25 if x else 2)


def test_what_stands_still_keeps_its_coefficients(astronaut):
    pyramid = wavelet.Pyramid.of(np.tile(astronaut.transpose(2, 0, 1)[None], (1, 1, 1, 3)).astype(np.float32))
    reference = Reference.of(
        pyramid.size, Coefficients(pyramid.lows[-1].round(), [one.round() for one in pyramid.details])
    )
    vectors = uniform(pyramid.size, 0, 0)
    vectors[:, :2, 0] = 5
    change = reference.change(vectors, 1)
    assert all(
        maps[..., : maps.shape[3] // 8].any() and not maps[..., maps.shape[3] // 2 :].any() for maps in change.details
    )
