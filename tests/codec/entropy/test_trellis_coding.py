"""The trellis, the codebook and their bytes."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vcm
from vcm.codec.entropy.ans import TOTAL, IntervalReader, IntervalWriter
from vcm.codec.entropy.codebook import MAX_MAGNITUDE, NOT_CODED, QUIET_TABLES, TABLE_COUNT, Codebook
from vcm.codec.entropy.magnitudes import MagnitudeCoder
from vcm.codec.entropy.trellis import PARITY_CHECKS, cheapest_path, next_states
from vcm.training.codebook_fitting import CodebookFitting

SEEDS = st.integers(0, 2**32 - 1)
PRICE = 0.4


@pytest.fixture(scope="module")
def coder():
    return MagnitudeCoder(CodebookFitting().codebook(64))


def walk(parities, states):
    state, subsets = 0, []
    for parity in parities:
        subsets.append(2 * (state & 1) + parity)
        state = next_states(states)[state][parity]
    return subsets


def total(costs, subsets):
    return costs[np.arange(len(subsets)), subsets].sum()


@given(SEEDS, st.integers(0, 9), st.sampled_from(list(PARITY_CHECKS)))
def test_a_short_path_is_the_cheapest_of_all(seed, count, states):
    costs = np.random.default_rng(seed).random((count, 4), np.float32)
    least = min(total(costs, walk(parities, states)) for parities in itertools.product((0, 1), repeat=count))
    assert total(costs, cheapest_path(costs, states)) == pytest.approx(least, abs=1e-5)


@given(SEEDS, st.integers(10, 3000), st.sampled_from(list(PARITY_CHECKS)))
def test_a_long_path_is_one_that_a_decoder_can_follow(seed, count, states):
    path = cheapest_path(np.random.default_rng(seed).random((count, 4), np.float32), states).tolist()
    assert len(path) == count and walk([subset & 1 for subset in path], states) == path


def test_the_trellis_has_the_granular_gain_of_its_code(coder):
    """Of 1.53 dB at most, 64 states give about 1.25 over a scalar quantiser of the same rate."""
    residuals = np.random.default_rng(0).uniform(20, 200, 40000).astype(np.float32)
    values = coder.codebook.values(coder.codebook.quantise(residuals, np.full(40000, 63, np.uint8), 0), 40000)
    assert 1.15 < 10 * np.log10(4 / 12 / np.square(values - residuals).mean()) < 1.53


@given(st.lists(st.tuples(st.integers(0, TOTAL - 1), st.integers(1, TOTAL)), max_size=60), st.lists(st.booleans()))
def test_intervals_and_bits_round_trip(pairs, bits):
    pairs, writer = [(start, min(width, TOTAL - start)) for start, width in pairs], IntervalWriter()
    writer.put([start for start, _ in pairs], [width for _, width in pairs])
    writer.put_bits(np.array(bits, bool))
    reader = IntervalReader(writer.finish())
    for start, width in pairs:
        assert reader.take(np.array([0, start, start + width, TOTAL], np.int32), 1).tolist() == [1]
    assert reader.take_bits(len(bits)).tolist() == bits
    reader.finish()


@given(SEEDS, st.integers(0, 4000), st.sampled_from([1, QUIET_TABLES, TABLE_COUNT]), st.sampled_from([0.01, 1, 1e4]))
def test_what_is_quantised_is_what_is_read(coder, seed, count, tables_used, spread):
    random, writer = np.random.default_rng(seed), IntervalWriter()
    residuals = (random.standard_cauchy(count) * spread).astype(np.float32)
    tables = random.integers(tables_used, size=count, dtype=np.uint8)
    quantised = coder.codebook.quantise(residuals, tables, PRICE)
    coder.write(writer, quantised)
    reader = IntervalReader(writer.finish())
    assert all((ours == read).all() for ours, read in zip(quantised, coder.read(reader, tables), strict=True))
    reader.finish()
    reachable = np.abs(residuals) < MAX_MAGNITUDE
    assert np.abs(coder.codebook.values(quantised, count) - residuals)[reachable].max(initial=0) < 8


@given(SEEDS, st.integers(0, 500))
def test_samples_outside_a_level_cost_nothing(coder, seed, count):
    random, streams = np.random.default_rng(seed), []
    residuals, tables = random.normal(0, 5, count).astype(np.float32), random.integers(80, size=count, dtype=np.uint8)
    for some in (slice(None), tables < NOT_CODED):
        quantised = coder.codebook.quantise(residuals[some], tables[some].clip(0, NOT_CODED), PRICE)
        coder.write(writer := IntervalWriter(), quantised)
        streams.append(writer.finish())
    assert streams[0] == streams[1]


@given(st.lists(st.integers(-MAX_MAGNITUDE, MAX_MAGNITUDE), min_size=1))
def test_integers_round_trip(coder, values):
    writer = IntervalWriter()
    coder.write_integers(writer, np.array(values))
    reader = IntervalReader(writer.finish())
    assert coder.read_integers(reader, len(values)).tolist() == values
    reader.finish()


def test_fitting_lowers_the_cost_and_real_bytes_match_the_tables():
    random, fitting, costs = np.random.default_rng(0), CodebookFitting(), []
    tables = random.choice(np.array([0, 12, 30, 45], np.uint8), 40000)
    residuals = (random.laplace(size=40000) * (0.2 + (tables / 25) ** 3)).astype(np.float32)
    for _ in range(5):
        codebook, writer = fitting.codebook(64), IntervalWriter()
        quantised = codebook.quantise(residuals, tables, PRICE)
        MagnitudeCoder(codebook).write(writer, quantised)
        bits = 8 * len(writer.finish())
        each = codebook.symbol_bits[tables, 0, 0]
        each[quantised.places] = codebook.symbol_bits.take(quantised.cells)
        assert bits == pytest.approx(each.sum(), rel=0.002)
        costs.append(np.square(codebook.values(quantised, 40000) - residuals).sum() + PRICE * bits)
        fitting.fade(0.5)
        fitting.observe(residuals, quantised)
    assert costs[-1] < 0.99 * costs[0]


def test_bytes_left_over_and_damaged_tables_are_refused(coder):
    with pytest.raises(vcm.StreamError, match="damaged"):
        IntervalReader(b"\1").finish()
    with pytest.raises(vcm.VcmError, match="damaged"):
        Codebook(coder.codebook.frequencies + 1, coder.codebook.offsets, 64)
