"""Motion: its arithmetic, its coding and its search."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vcm.codec.entropy.ans import IntervalReader, IntervalWriter
from vcm.codec.entropy.magnitudes import MagnitudeCoder
from vcm.codec.layers import wavelet
from vcm.codec.layers.motion import GRID_STEPS, Motion, change_by, node_shape, tents
from vcm.codec.layers.motion_search import search
from vcm.codec.layers.reference import Coefficients, Reference
from vcm.core.types import Size
from vcm.training.codebook_fitting import CodebookFitting

seeds, sides = st.integers(0, 2**32 - 1), st.integers(1, 90)


def uniform(size, x, y):
    return np.ones((2, *node_shape(size))) * np.array([x, y])[:, None, None]


@given(seeds, sides, sides, st.integers(-9, 9), st.integers(-9, 9), st.sampled_from([1, 2]))
def test_whole_pixels_move_exactly_and_edges_repeat(seed, width, height, x, y, scale):
    rows, columns = wavelet.level_shape(height, width, 2 - scale)
    plane = np.random.default_rng(seed).integers(-4000, 4000, (1, rows, columns)).astype(np.float32)
    moved = plane + change_by(uniform(Size(width, height), 16 * x, 16 * y), plane, scale)
    places = (np.arange(rows) + scale * y).clip(0, rows - 1), (np.arange(columns) + scale * x).clip(0, columns - 1)
    assert (moved[0] == plane[0][np.ix_(*places)]).all()


@given(st.integers(-40, 40))
def test_any_fraction_keeps_a_flat_area_and_follows_a_ramp(x):
    ramp = np.broadcast_to(100 * np.arange(40, dtype=np.float32), (1, 4, 40))
    assert abs(change_by(uniform(Size(80, 8), x, 5), ramp)[0, :, 8:-8] - 100 * x / 16).max() <= 0.5
    assert not change_by(uniform(Size(80, 8), x, 5), np.full((1, 4, 40), 777, np.float32)).any()


@given(seeds, sides, sides)
def test_the_integer_analysis_follows_the_real_one(seed, width, height):
    maps = np.random.default_rng(seed).integers(-4000, 4000, (1, 2, height, width)).astype(np.float32)
    for exact, real in zip(wavelet.analyse(maps, exact=True), wavelet.analyse(maps), strict=True):
        assert (exact % 1 == 0).all() and abs(exact - real).max() < 8


@given(seeds, st.booleans(), st.sets(st.sampled_from(list(GRID_STEPS))), sides, sides)
def test_motion_survives_coding(seed, continues, spacings, width, height):
    random, nodes = np.random.default_rng(seed), node_shape(Size(9 * width, 9 * height))
    shapes = {one: (2, *(tents(count, one).shape[1] for count in nodes)) for one in GRID_STEPS if one in spacings}
    motion = Motion(continues, {one: random.laplace(0, 3, shape).round() for one, shape in shapes.items()})
    coder, writer, before = MagnitudeCoder(CodebookFitting().codebook(8)), IntervalWriter(), np.ones((2, *nodes))
    motion.write(writer.put_bits, partial(coder.write_integers, writer))
    reader = IntervalReader(writer.finish())
    read = Motion.read(reader.take_bits, partial(coder.read_integers, reader), nodes)
    assert (read.field(before) == motion.field(before)).all()
    reader.finish()


@pytest.mark.parametrize(("x", "y"), [(0, 0), (1, 0), (-5, 3), (9, -7)])
def test_the_search_finds_a_pan_and_says_it_briefly(astronaut, x, y):
    luma = astronaut.mean(2, dtype=np.float32) * 5
    motion = search(
        luma[20 + y : 220 + y, 20 + x : 220 + x], luma[20:220, 20:220], still := uniform(Size(400, 400), 0, 0)
    )
    assert abs(np.median(motion.field(still), (1, 2)) - (16 * x, 16 * y)).max() <= 1
    assert sum(map(np.count_nonzero, motion.grids.values())) <= 0.3 * still.size * bool(x)


def test_what_stands_still_keeps_its_coefficients(astronaut):
    pyramid = wavelet.Pyramid.of(np.tile(astronaut.transpose(2, 0, 1)[None], (1, 1, 1, 3)).astype(np.float32))
    reference = Reference.of(
        pyramid.size, Coefficients(pyramid.lows[-1].round(), [one.round() for one in pyramid.details])
    )
    field = uniform(pyramid.size, 0, 0)
    field[0, :, :2] = 21
    change = reference.change(field, 1)
    assert all(
        maps[..., : maps.shape[3] // 8].any() and not maps[..., maps.shape[3] // 2 :].any() for maps in change.details
    )
