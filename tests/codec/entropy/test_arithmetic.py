"""The entropy coder, the fixed-point convolution, the passes and the wavelet."""

from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional as F

from vcm.codec.entropy import coder
from vcm.codec.entropy.coder import SymbolReader, SymbolWriter, Tables
from vcm.codec.entropy.fixed_point import FixedPointConv, check_exact_arithmetic, exact_copy
from vcm.codec.entropy.integers import INPUT_LIMIT, integer_form
from vcm.codec.layers.features.entropy_model import logistic_bits, merge_passes, quantise, split_passes
from vcm.codec.wavelet import transform as wavelet
from vcm.core.errors import StreamError, VcmError

TABLES = Tables(coder.fit_frequencies())
seeds, sides = st.integers(0, 2**31), st.integers(1, 19)
symbol = st.one_of(st.integers(-3, 3), st.integers(-coder.MAX_SYMBOL, coder.MAX_SYMBOL))


def noise(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


@given(st.lists(st.lists(st.tuples(symbol, st.integers(0, 79)), max_size=50), max_size=4))
def test_symbols_round_trip_with_escapes_in_the_same_bytes_with_either_coder(batches):
    arrays = [
        (np.array([s for s, _ in batch], np.int32), np.array([i for _, i in batch], np.uint8)) for batch in batches
    ]
    writer = SymbolWriter()
    for symbols, indices in arrays:
        writer.write(TABLES, symbols, indices)
    data = writer.finish()
    for library in (coder.stream, None):
        with mock.patch.object(coder, "stream", library):
            assert writer.finish() == data
            reader = SymbolReader(data)
            for symbols, indices in arrays:
                assert reader.read(TABLES, indices).tolist() == symbols.tolist()
            reader.finish()


@pytest.mark.parametrize("library", [coder.stream, None], ids=["installed", "python"])
def test_bytes_left_over_are_refused(library, monkeypatch):
    monkeypatch.setattr(coder, "stream", library)
    with pytest.raises(StreamError):
        SymbolReader(b"\x01\x02\x03").finish()


def test_real_bytes_match_the_training_estimate():
    symbols = np.random.default_rng(0).logistic(0, 2 ** (-4.75 + 40.5 / 8), 20000).round().astype(np.int32)
    writer = SymbolWriter()
    writer.write(TABLES, symbols, np.full(len(symbols), 40, np.uint8))
    estimate = logistic_bits(torch.from_numpy(symbols).float(), torch.tensor(-4.75 + 40.5 / 8)).sum().item()
    assert 8 * len(writer.finish()) == pytest.approx(estimate, rel=0.002)


@given(seeds)
def test_fitted_tables_are_complete_and_follow_the_counts(seed):
    counts = np.random.default_rng(seed).integers(0, 100, (80, 256))
    counts[:, 0] = 10**9
    frequencies = coder.fit_frequencies(counts)
    assert (frequencies.sum(1) == 2**24).all()
    assert (frequencies[:, 0] > 0.99 * 2**24).all()


@given(seeds, st.sampled_from([(1, 1, 1), (3, 1, 24), (4, 2, 1)]), st.sampled_from([0.01, 0.3]))
def test_fixed_point_convolution_equals_integer_arithmetic(seed, geometry, spread):
    conv = FixedPointConv(24, 24, *geometry)
    conv.weight.data, conv.bias.data = noise(seed, *conv.weight.shape) * spread, noise(seed + 1, 24)
    x = (noise(seed + 2, 1, 24, 32, 32) * 3000).round()
    weight, bias, shifts = map(torch.from_numpy, integer_form(conv.weight.detach().numpy(), conv.bias.detach().numpy()))
    sums = F.conv2d(
        x.double().clamp(-INPUT_LIMIT, INPUT_LIMIT), weight, bias, conv.stride, conv.padding, groups=conv.groups
    )
    assert torch.equal(exact_copy(conv)(x).long(), sums.long() >> shifts.view(-1, 1, 1))


def test_inexact_arithmetic_is_refused():
    check_exact_arithmetic()
    with torch.autocast("cpu", torch.bfloat16), pytest.raises(VcmError, match="inexact"):
        check_exact_arithmetic()


@given(seeds, sides, sides, st.integers(1, 12))
def test_passes_hold_every_sample_once(seed, height, width, channels):
    latent = noise(seed, 2, channels, height, width)
    assert torch.equal(merge_passes(split_passes(latent), height, width), latent)


@given(seeds)
def test_the_quantiser_only_ever_leans_towards_zero(seed):
    residual, log2_scale = noise(seed, 500) * 2, noise(seed + 1, 500) * 3
    lean = residual.round().abs() - quantise(residual, log2_scale, 0.14).abs()
    assert set(lean.tolist()) == {0, 1}


@given(seeds, sides, sides)
def test_the_wavelet_inverts_in_floats_and_in_integers(seed, height, width):
    x = noise(seed, 1, 3, height, width) * 2000
    low, details = wavelet.analyse(x)
    assert torch.allclose(wavelet.synthesise(low, details, height, width), x, atol=0.02)
    assert (wavelet.synthesise(low.round(), details.round(), height, width, exact=True) - x).abs().max() < 8


def test_the_transforms_nearly_keep_energy():
    x = noise(0, 1, 3, 128, 128)
    energy = sum(band.square().sum() for band in wavelet.analyse(wavelet.to_opponent_colours(x)))
    assert energy / x.square().sum() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("exact", [True, False])
def test_a_large_band_is_undone_by_colour_to_the_same_values(exact, monkeypatch):
    low, details = (
        torch.randint(-999, 999, (1, 12, 5, 7), generator=torch.Generator().manual_seed(0)).float().split([3, 9], 1)
    )
    whole = wavelet.synthesise(low, details, 9, 14, exact)
    monkeypatch.setattr(wavelet, "_MOST_AT_ONCE", 1)
    assert torch.equal(wavelet.synthesise(low, details, 9, 14, exact), whole)
