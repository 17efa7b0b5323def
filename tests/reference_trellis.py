"""The trellis picture's latents, written from docs/bitstream.md in plain integers. It shares no code with vcm."""

import itertools

import numpy as np
from safetensors.numpy import load_file

from reference_decoder import Ans, compand, conv, inverse_wavelet, quality_condition

TOTAL = 2**24


def starts(row):
    return [0, *itertools.accumulate(row.tolist())]


def signed_magnitudes(ans, symbols):
    """From the raw bits that follow a batch's symbols."""
    lengths = [0 if symbol < 16 else (symbol - 8) // 8 for symbol in symbols]
    left, bits = sum(symbol > 0 for symbol in symbols) + sum(lengths), ""
    while left:
        count = min(left, 24)
        bits, left = bits + f"{ans.take(range(0, TOTAL + 1, TOTAL >> count)):0{count}b}", left - count
    bits = iter(map(int, bits))
    signs = [-1 if symbol and next(bits) else 1 for symbol in symbols]
    bases = [s if s < 16 else ((4 + s // 2 % 4) << s // 8) + s % 2 for s in symbols]
    return signs, [base + sum(next(bits) << n + 1 for n in range(k)) for base, k in zip(bases, lengths, strict=True)]


def quiet_symbols(ans, rows, count):
    survival = [TOTAL, int(rows[0, 0])]
    while len(survival) <= 1024 and survival[-1] * survival[1] >> 24 >= 2**14:
        survival.append(survival[-1] * survival[1] >> 24)
    symbols = []
    while len(symbols) < count:
        span = min(count - len(symbols), len(survival) - 1)
        value = ans.take([0, *survival[span::-1]])
        symbols += [0] * (span - value) + ([ans.take(starts(rows[1]))] if value else [])
    return symbols


def differences(ans, weights, tables):
    frequencies, offsets = weights["coder.frequencies"], weights["coder.offsets"]
    order, state, symbols, quantisers = np.argsort(tables, kind="stable"), 0, [], []
    for table, count in zip(*np.unique(tables, return_counts=True), strict=True):
        if table < 20:
            symbols += quiet_symbols(ans, frequencies[table], count)
            quantisers += [0] * count
            continue
        for _ in range(count):
            quantisers.append(state & 1)
            symbols.append(ans.take(starts(frequencies[table, state & 1])))
            state = (state ^ 67 * (state & 1) ^ 20 * (symbols[-1] & 1)) >> 1
    result = np.zeros(len(tables), np.int64)
    for place, quantiser, sign, k in zip(order, quantisers, *signed_magnitudes(ans, symbols), strict=True):
        offset = offsets[tables[place], quantiser, k] if k < 4 else 0
        result[place] = sign * (64 * (2 * k - quantiser) + offset) if k else 0
    return result


def low_band(ans, weights, rows, columns):
    row = starts(weights["coder.frequencies"][ans.take(range(0, TOTAL + 1, 2**18)), 0])
    signs, magnitudes = signed_magnitudes(ans, [ans.take(row) for _ in range(rows * columns)])
    values = (np.array(signs) * magnitudes).reshape(rows, columns)
    for y, x in np.ndindex(rows, columns):
        if y or x:
            values[y, x] += values[(y, x - 1) if x else (y - 1, x)] + values[(y - 1, x) if y else (y, x - 1)] >> 1
    return (112 * values).clip(-(2**23), 2**23)


def block(weights, name, state, news=None):
    if news is not None:
        state = state + conv(weights, f"{name}.embed", news)
    wide = conv(weights, f"{name}.expand", conv(weights, f"{name}.spread", state))
    return state + conv(weights, f"{name}.reduce", wide, rectify=True)


def level_bands(ans, weights, name, low, above, condition, h):
    rows, columns, _ = low.shape
    edged = np.pad(low, ((0, 1), (0, 1), (0, 0)), "edge")
    gradients = np.concatenate([edged[:-1, 1:] - low, edged[1:, :-1] - low], 2)
    gradients = np.pad(gradients, ((0, rows % 2), (0, columns % 2), (0, 0)))
    gradients = np.concatenate([gradients[phase // 2 :: 2, phase % 2 :: 2] for phase in range(4)], 2)
    context = np.concatenate([gradients >> h + 2, compand(gradients >> h + 1), compand(above >> h)], 2)
    state = block(weights, f"{name}.see_context", conv(weights, f"{name}.start", np.array([[condition]])), context)
    state, bands = block(weights, f"{name}.deepen", state), np.zeros((rows, columns, 9), np.int64)
    for number in range(5):
        places = np.array(
            [
                (phase, 3 * band + colour)
                for phase, band, colour in np.ndindex(4, 3, 3)
                if [0, 2, 3, 1][phase ^ [0, 3, 2][band]] + (colour > 0) == number
            ]
        )
        mean, s = np.split(conv(weights, f"{name}.predictors.{number}", state), 2, 2)
        scale = np.minimum.reduce([4 * s - 32, 2 * s - 32, (s >> 1) + 64, (s >> 3) + 184]) + 64 * h
        y, x, place = np.indices(mean.shape)
        row, column, channel = 2 * y + places[place, 0] // 2, 2 * x + places[place, 0] % 2, places[place, 1]
        inside, coded = (row < rows) & (column < columns), np.zeros_like(mean)
        coded[inside] = differences(ans, weights, (3 * (scale[inside] + 256) >> 5).clip(0, 63))
        samples = ((mean << h + 1) + coded) * inside
        bands[row[inside], column[inside], channel[inside]] = samples[inside]
        if number < 4:
            news = np.concatenate([samples >> h + 1, compand(coded >> h)], 2)
            state = block(weights, f"{name}.updates.{number}", state, news)
    return bands


def trellis_latents(path, quality, payload, width, height, tile=512):
    weights, ans = load_file(path), Ans(payload[3:])
    low = np.stack([low_band(ans, weights, -(-height // 64), -(-width // 64)) for _ in range(3)], 2)
    details = np.zeros((-(-height // 128), -(-width // 128), 9), np.int64)
    for level in range(5, -1, -1):
        rows, columns = -(-height // 2 ** (level + 1)), -(-width // 2 ** (level + 1))
        if level < 5:
            low = inverse_wavelet(low, details)[:rows, :columns].clip(-(2**23), 2**23)
        condition = quality_condition(quality) + [64 * (level == other) for other in range(6)]
        above, details = details, np.zeros((rows, columns, 9), np.int64)
        for y, x in itertools.product(range(0, rows, tile), range(0, columns, tile)):
            part, half = np.s_[y : y + tile, x : x + tile], np.s_[y // 2 : (y + tile) // 2, x // 2 : (x + tile) // 2]
            name = f"coder.priors.{min(level, 1)}"
            details[part] = level_bands(ans, weights, name, low[part], above[half], condition, max(0, level - 2))
    assert (ans.state, ans.words) == (0, [])
    return low, details
