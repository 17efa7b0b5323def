"""The entropy coder, the fixed-point convolution, the passes and the wavelet."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional as F

from vcm.codec.entropy import coder
from vcm.codec.entropy.coder import SymbolReader, SymbolWriter, Tables
from vcm.codec.entropy.convolution import Filters, FloatConvolution, of_conditions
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
def test_symbols_round_trip_with_escapes(batches):
    arrays = [
        (np.array([s for s, _ in batch], np.int32), np.array([i for _, i in batch], np.uint8)) for batch in batches
    ]
    writer = SymbolWriter()
    for symbols, indices in arrays:
        writer.write(TABLES, symbols, indices)
    reader = SymbolReader(writer.finish())
    for symbols, indices in arrays:
        assert reader.read(TABLES, indices).tolist() == symbols.tolist()
    reader.finish()


def test_bytes_left_over_are_refused():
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


@given(seeds, sides, sides, st.sampled_from([1, 3]))
def test_the_wavelet_that_trains_is_the_one_that_codes(seed, height, width, detailed):
    x = noise(seed, 2, 3, height, width)
    trained, coded = (wavelet.analyse(one, detailed=detailed) for one in (x.clone().requires_grad_(), x.numpy()))
    assert all(np.allclose(one.detach(), other, atol=1e-4) for one, other in zip(trained, coded, strict=True))
    low, details = wavelet.analyse(x)
    assert torch.allclose(wavelet.synthesise(low.requires_grad_(), details, height, width), x, atol=1e-4)


@given(seeds, sides, sides, st.integers(0, 2))
def test_pixels_are_analysed_as_their_colours_are_and_come_back(seed, height, width, halvings):
    pixels = np.random.default_rng(seed).integers(0, 256, (height, width, 3), np.uint8)
    maps = wavelet.to_opponent_colours(pixels.transpose(2, 0, 1)[None] - wavelet.GREY)
    assert (wavelet.to_pixels(maps, wavelet.OPPONENT_COLOURS.T) == pixels).all()
    for _ in range(halvings):
        maps = wavelet.analyse(maps).low / 2
    ours = wavelet.analyse_pixels(pixels, wavelet.OPPONENT_COLOURS, halvings)
    assert all(np.allclose(one, other, atol=1e-3) for one, other in zip(ours, wavelet.analyse(maps), strict=True))


@given(seeds, sides, sides, st.integers(1, 9), st.integers(1, 9), st.sampled_from([(1, 1), (3, 1), (3, 2), (7, 1)]))
def test_the_kernel_convolves_floats_as_torch_does(seed, height, width, inputs, outputs, geometry):
    (side, stride), x, bias = geometry, noise(seed, 1, inputs, height, width), noise(seed + 1, outputs)
    weight = noise(seed + 2, outputs, inputs, side, side)
    ours = FloatConvolution(weight.numpy(), bias.numpy())(x.numpy(), stride)
    assert np.allclose(ours, F.conv2d(x, weight, bias, stride, side // 2), atol=1e-4)


@given(seeds, st.integers(2, 25), st.integers(1, 9), st.sampled_from([0.01, 0.3]))
def test_the_kernel_convolves_integers_without_error(seed, inputs, outputs, spread):
    weight, bias = (noise(seed, outputs, inputs, 1, 1) * spread).numpy(), noise(seed + 1, outputs).numpy()
    x = (noise(seed + 2, inputs) * 3000).round().numpy()
    weights, biases, shifts = integer_form(weight, bias)
    expected = (weights[..., 0, 0] @ x.clip(-INPUT_LIMIT, INPUT_LIMIT) + biases).astype(int) >> shifts
    assert (of_conditions(Filters.exact(weight, bias), x)[:outputs] == expected[:, None]).all()
