"""Trellis-coded latents, written from docs/bitstream.md in plain integers. It shares no code with vcm."""

import itertools
import math
from typing import NamedTuple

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


class Codebook(NamedTuple):
    frequencies: np.ndarray
    offsets: np.ndarray
    feedback: int = 67
    parity: int = 20


def differences(ans, codebook, tables):
    frequencies, offsets, feedback, parity = codebook
    order, state, symbols, quantisers = np.argsort(tables, kind="stable"), 0, [], []
    for table, count in zip(*np.unique(tables, return_counts=True), strict=True):
        if table < 20:
            symbols += quiet_symbols(ans, frequencies[table], count)
            quantisers += [0] * count
            continue
        for _ in range(count):
            quantisers.append(state & 1)
            symbols.append(ans.take(starts(frequencies[table, state & 1])))
            state = (state ^ feedback * (state & 1) ^ parity * (symbols[-1] & 1)) >> 1
    result = np.zeros(len(tables), np.int64)
    for place, quantiser, sign, k in zip(order, quantisers, *signed_magnitudes(ans, symbols), strict=True):
        offset = offsets[tables[place], quantiser, k] if k < 4 else 0
        result[place] = sign * (64 * (2 * k - quantiser) + offset) if k else 0
    return result


def low_band(ans, codebook, rows, columns, predicted):
    row = starts(codebook.frequencies[ans.take(range(0, TOTAL + 1, 2**18)), 0])
    signs, magnitudes = signed_magnitudes(ans, [ans.take(row) for _ in range(rows * columns)])
    values = (np.array(signs) * magnitudes).reshape(rows, columns)
    for y, x in np.ndindex(rows, columns):
        if predicted is not None:
            values[y, x] += ((predicted[y, x] + 56) // 112).clip(-8191, 8191)
        elif y or x:
            values[y, x] += values[(y, x - 1) if x else (y - 1, x)] + values[(y - 1, x) if y else (y, x - 1)] >> 1
    return (112 * values).clip(-(2**23), 2**23)


def block(weights, name, state, news=None):
    if news is not None:
        state = state + conv(weights, f"{name}.embed", news)
    wide = conv(weights, f"{name}.expand", conv(weights, f"{name}.spread", state))
    return state + conv(weights, f"{name}.reduce", wide, rectify=True)


def in_cells(maps):
    maps = np.pad(maps, ((0, len(maps) % 2), (0, maps.shape[1] % 2), (0, 0)))
    return np.concatenate([maps[phase // 2 :: 2, phase % 2 :: 2] for phase in range(4)], 2)


def level_bands(ans, weights, codebook, name, low, above, condition, h, correct, known=None):
    """In an inter frame, `known` holds the predicted low band and details, the clues and each colour's o."""
    (rows, columns, colours), added, low = low.shape, in_cells(low), low + (known[0] if known else 0)
    edged = np.pad(low, ((0, 1), (0, 1), (0, 0)), "edge")
    gradients = in_cells(np.concatenate([edged[:-1, 1:] - low, edged[1:, :-1] - low], 2))
    context = np.concatenate([gradients >> h + 2, compand(gradients >> h + 1), compand(above >> h)], 2)
    if known:
        both = np.concatenate([added, in_cells(known[1])], 2)
        pairs = np.stack([both >> h + 1, compand(both >> h)], 3).reshape(*both.shape[:2], -1)
        context = np.concatenate([context, 0 * context[..., :1], pairs, known[2]], 2)
    state = block(weights, f"{name}.see_context", conv(weights, f"{name}.start", np.array([[condition]])), context)
    state = block(weights, f"{name}.deepen", state) if f"{name}.deepen.spread.bias" in weights else state
    passes = sum(f"{name}.predictors.{number}.bias" in weights for number in range(5))
    bands = np.zeros((rows, columns, 3 * colours), np.int64)
    for number in range(passes):
        places = np.array(
            [
                (phase, colours * band + colour)
                for phase, band, colour in np.ndindex(4, 3, colours)
                if ([0, 2, 3, 1][phase ^ [0, 3, 2][band]] >> (passes < 5)) + (colour > 0) == number
            ]
        )
        outputs = conv(weights, f"{name}.predictors.{number}", state).transpose(2, 0, 1)
        mean, s = outputs[: len(places)] * (len(outputs) > len(places)) << h + 1, outputs[-len(places) :]
        if known:
            predicted = in_cells(known[1]).transpose(2, 0, 1)[places @ (3 * colours, 1)]
            mean = (mean >> 1) + (predicted * (outputs[len(places) : -len(places)] >> 2).clip(-64, 64) >> 6)
            mean *= (known[2][..., 0] > 0) | (abs(added[..., ::colours]) > 16).any(2)
        scale = np.minimum.reduce([4 * s - 32, 2 * s - 32, (s >> 1) + 64, (s >> 3) + 184]) + 64 * h
        place, y, x = np.indices(mean.shape)
        row, column, channel = 2 * y + places[place, 0] // 2, 2 * x + places[place, 0] % 2, places[place, 1]
        inside, coded, step = (row < rows) & (column < columns), np.zeros_like(mean), 64
        if known or f"{name}.steppers.{number}.weight" in weights:
            o = (
                known[3][channel % colours]
                if known
                else conv(weights, f"{name}.steppers.{number}", state).transpose(2, 0, 1)
            )
            o = o.clip(-128, 128)
            scale, step = scale - o, np.maximum.reduce([(o >> 2) + 48, (o >> 1) + 64, o + 64, 2 * o])
        own_mean, scale = mean[inside], scale[inside]
        used, scale = correct((row[inside], column[inside], channel[inside]), own_mean, scale)
        coded[inside] = differences(ans, codebook, (3 * (scale + 256) >> 5).clip(0, 63))
        coded = np.sign(coded) * (np.abs(coded) * step >> 6)
        coded[inside] += used - own_mean
        samples = (mean + coded) * inside
        bands[row[inside], column[inside], channel[inside]] = samples[inside]
        if number < passes - 1:
            news = np.concatenate([samples >> h + 1, compand(coded >> h)]).transpose(1, 2, 0)
            state = block(weights, f"{name}.updates.{number}", state, news)
    return bands


def uncorrected(level, top, left):
    return lambda where, mean, scale: (mean, scale)


def near_sum(maps):
    padded = np.pad(maps, [(1, 1)] * 2 + [(0, 0)] * (maps.ndim - 2))
    return np.lib.stride_tricks.sliding_window_view(padded, (3, 3), (0, 1)).sum((-2, -1))


def corrector(weights, name, condition, h, known, mean, scale, clues):
    inputs = [compand(known - mean >> h), compand(known - mean >> h + 3), compand(mean >> h + 1), scale >> 1, *clues]
    start = conv(weights, f"{name}.start", np.array([[condition]]))
    hidden = conv(weights, f"{name}.enter", np.stack(inputs, 1)[None]) + start
    hidden = conv(weights, f"{name}.middle", hidden, rectify=True)
    t, g, s = conv(weights, f"{name}.leave", hidden, rectify=True)[0].T
    return (t >> 2).clip(-128, 128), (g >> 2).clip(-128, 128), s


def levels(ans, weights, codebook, quality, width, height, tile, correction=uncorrected, predicted=(None,) * 3, last=0):
    """Each level's low band and details, the finest first. Levels below `last` have no details."""
    low = np.stack([low_band(ans, codebook, -(-height // 64), -(-width // 64), one) for one in predicted], 2)
    details, found = np.zeros((-(-height // 128), -(-width // 128), 9), np.int64), []
    last_prior = 1 + ("coder.priors.2.start.weight" in weights)
    is_base = weights["coder.priors.0.see_context.embed.weight"].shape[1] == 19
    for level in range(5, -1, -1):
        rows, columns = -(-height // 2 ** (level + 1)), -(-width // 2 ** (level + 1))
        if is_base and level == 0:
            low, details = low[..., :1], details[..., ::3]
        if level < 5:
            low = inverse_wavelet(low, details)[:rows, :columns].clip(-(2**23), 2**23)
        condition = quality_condition(quality) + [64 * (level == other) for other in range(6)]
        above, details = details, np.zeros((rows, columns, details.shape[2]), np.int64)
        for y, x in itertools.product(range(0, rows * (level >= last), tile), range(0, columns, tile)):
            part, half = np.s_[y : y + tile, x : x + tile], np.s_[y // 2 : (y + tile) // 2, x // 2 : (x + tile) // 2]
            name, h, correct = f"coder.priors.{min(level, last_prior)}", max(0, level - 2), correction(level, y, x)
            details[part] = level_bands(ans, weights, codebook, name, low[part], above[half], condition, h, correct)
        found.insert(0, (low, details))
    assert (ans.state, ans.words) == (0, [])
    return found


def trellis_latents(path, quality, payload, width, height, tile=512):
    weights = load_file(path)
    codebook = Codebook(weights["coder.frequencies"], weights["coder.offsets"])
    return levels(Ans(payload[3:]), weights, codebook, quality, width, height, tile)[0]


def base_quality_of(stated, payload):
    return min(stated + (payload[0] & 32), 160)


def base_levels(path, quality, payload, width, height, tile=512):
    weights, k, quality = load_file(path), payload[0] & 15, base_quality_of(quality, payload)
    codebook = Codebook(weights["coder.frequencies"], weights["coder.offsets"], 37, 8)
    return levels(
        Ans(payload[1:]), weights, codebook, quality, -(-width >> k), -(-height >> k), tile, last=not payload[0] & 16
    )


def colour_matrix(code, ratio):
    factor = 2 ** (768 + ratio)
    for _ in range(6):
        factor = math.isqrt(factor)
    x, y, z = (16 * int(value) for value in np.frombuffer(code, np.int8))
    w = math.isqrt(max(0, 2032**2 - x * x - y * y - z * z))
    n, cross = w * w + x * x + y * y + z * z, np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return (n * np.eye(3, dtype=np.int64) + 2 * w * cross + 2 * cross @ cross) * factor // n


def turned(maps, matrix, runs):
    """Rows x columns x runs x 3 colours."""
    colours = maps.clip(-(2**23), 2**23).reshape(*maps.shape[:2], runs, -1)
    return (colours @ matrix[:, : colours.shape[3]].T + 2048 >> 12).clip(-(2**23), 2**23)


def step_ratio(k, base_quality, quality):
    return min((10667 + 6400 * k - 160 * base_quality + 154 * quality) // 100, 768)


def refined_levels(paths, layers, width, height, tile=512):
    """`paths` are those of the base, the picture and the refinement; `layers` is what `parse` gives."""
    (base_quality, base_payload), (quality, payload), own = layers[8], layers[9], load_file(paths[2])
    base, k = base_levels(paths[0], base_quality, base_payload, width, height, tile), base_payload[0] & 15
    base_quality = base_quality_of(base_quality, base_payload)
    ratio = step_ratio(k, base_quality, quality)
    matrix, turn = colour_matrix(payload[:3], ratio), colour_matrix(payload[:3], 0)

    def correction(level, top, left):
        if level < k:
            return uncorrected(level, top, left)
        known, size = turned(base[level - k][1], matrix, 3), compand(2 * turned(base[level - k][1], turn, 3))
        near, name, h = near_sum(size), f"correctors.{min(level, 1)}", max(0, level - 2)
        facts = [ratio >> 1, base_quality, 64 * (level == k), 64 * (level == k + 1)]
        condition = [64 * (level == other) for other in range(6)] + facts

        def correct(where, mean, scale):
            place = y, x, _, colour = where[0] + top, where[1] + left, where[2] // 3, where[2] % 3
            if not len(y):
                return mean, scale
            b, applies = known[place], (colour == 0) | (level > 0)
            clues = [size[place], near[place] >> 2, near.sum(2)[y, x, colour] >> 4, 64 * colour]
            t, g, s = corrector(own, name, condition, h, b, mean, scale, clues)
            return mean + (((b - mean) * t >> 6) + (b * g >> 6)) * applies, scale + s * applies

        return correct

    predicted = turned(base[5 - k][0], matrix, 1)[:, :, 0].transpose(2, 0, 1) if k < 5 else (None,) * 3
    codebook = Codebook(own["tables.frequencies"], own["tables.offsets"])
    return levels(Ans(payload[3:]), load_file(paths[1]), codebook, quality, width, height, tile, correction, predicted)
