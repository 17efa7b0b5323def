"""Latents from a stream, written from docs/bitstream.md in plain integers. It shares no code with vcm."""

import bisect
import itertools
import struct

import numpy as np
from safetensors.numpy import load_file


def varint(data, offset):
    value = 0
    for shift in itertools.count(0, 7):
        value, offset = value | (data[offset] & 127) << shift, offset + 1
        if data[offset - 1] < 128:
            return value, offset


def parse(data):
    width, height = struct.unpack_from(">HH", data, 3)
    offset, entries, layers = 7, [], {}
    for _ in range(data[2] & 15):
        kind, quality = data[offset : offset + 2]
        length, offset = varint(data, offset + 7)
        entries.append((kind, quality, length))
    offset += 2
    for kind, quality, length in entries:
        layers[kind], offset = (quality, data[offset : offset + length]), offset + length
    return width, height, layers


class Ans:
    def __init__(self, data):
        self.words = np.frombuffer(data + bytes(-len(data) % 4), "<u4").tolist()
        self.state = 0
        while self.words and self.state < 2**32:
            self.state = self.state << 32 | self.words.pop()

    def take(self, starts):
        slot = self.state % 2**24
        value = bisect.bisect_right(starts, slot) - 1
        self.state = (self.state >> 24) * (starts[value + 1] - starts[value]) + slot - starts[value]
        if self.words and self.state < 2**32:
            self.state = self.state << 32 | self.words.pop()
        return value

    def batch(self, frequencies, tables):
        folded = np.zeros(len(tables), np.int64)
        for table in np.unique(tables):
            starts = [0, *np.cumsum(frequencies[table][frequencies[table] > 0]).tolist()]
            values = [self.take(starts) for _ in range((tables == table).sum())]
            escape = len(starts) - 2
            folded[tables == table] = [self.take(range(0, 2**24 + 1, 256)) if v == escape else v for v in values]
        return np.where(folded % 2, -(folded + 1) // 2, folded // 2)


def conv(weights, name, x, stride=1, rectify=False):
    """Maps are rows x columns x channels."""
    real, real_bias = weights[f"{name}.weight"].astype(float), weights[f"{name}.bias"].astype(float) * 64 + 0.5
    weight, bias, shifts = np.zeros(real.shape, np.int64), np.zeros(len(real), np.int64), np.zeros(len(real), np.int64)
    for shift in range(4, 17):
        trial, trial_bias = np.rint(real * 2**shift), np.rint(real_bias * 2**shift)
        safe = 2047 * np.abs(trial).sum((1, 2, 3)) + np.abs(trial_bias) < 2**24
        weight[safe], bias[safe], shifts[safe] = trial[safe], trial_bias[safe], shift
    kernel = real.shape[2]
    margin = (kernel - stride) // 2
    x = np.pad(x.clip(0 if rectify else -2047, 2047), ((margin, margin), (margin, margin), (0, 0)))
    windows = np.lib.stride_tricks.sliding_window_view(x, (kernel, kernel), (0, 1))[::stride, ::stride]
    depthwise = real.shape[1] == 1
    sums = (windows * weight[:, 0]).sum((3, 4)) if depthwise else np.einsum("yxikl,oikl->yxo", windows, weight)
    return sums + bias >> shifts


def compand(x):
    return np.minimum(np.minimum(abs(x), (abs(x) >> 2) + 48), (abs(x) >> 4) + 96)


def update(weights, name, state, news, stride=1):
    state = state + conv(weights, f"{name}.embed", news, stride)
    spread = conv(weights, f"{name}.spread", state, rectify=True)
    return state + conv(weights, f"{name}.reduce", conv(weights, f"{name}.expand", spread), rectify=True)


def prior(weights, name, ans, rows, columns, condition, context=None, cells=True, scales=None):
    channels, width = (weights[f"{name}.predictors.0.weight"].shape[:2] // np.array([2, 1])).tolist()
    start = conv(weights, f"{name}.start", np.array([[condition]]))
    state, offsets = start[..., :width], np.split(start[..., width:], 2, 2)
    if context is not None:
        state = update(
            weights, f"{name}.see_context", state, np.pad(context, ((0, rows % 2), (0, columns % 2), (0, 0))), 2
        )
    latent, seen = np.zeros((rows, columns, channels), np.int64), []
    y, x, channel = np.mgrid[: (rows + 1) // 2, : (columns + 1) // 2, :channels]
    for number, pattern in enumerate((0, 3, 1, 2)):
        out = conv(weights, f"{name}.predictors.{number}", state) + offsets[min(number, 1)]
        for earlier, news in enumerate(seen):
            out = out + conv(weights, f"{name}.neighbours.{number * (number - 1) // 2 + earlier}", news)
        mean, scale = (np.broadcast_to(half, y.shape) for half in np.split(out, 2, 2))
        phase = channel % 4 ^ pattern
        row, column = 2 * y + phase // 2, 2 * x + phase % 2
        scale = scale if scales is None else scale + scales[row, column, channel]
        real, values = (row < rows) & (column < columns) & cells, np.zeros(y.shape, np.int64)
        values[real] = 4 * mean[real] + 64 * ans.batch(
            weights[f"{name}.frequencies"], (scale[real] + 304 >> 3).clip(0, 79)
        )
        latent[row[real], column[real], channel[real]] = values[real]
        if number < 3:
            seen.append(np.concatenate([values >> 2, compand(values)], 2))
            state = update(weights, f"{name}.updates.{number}", state, seen[-1])
    return latent


def quality_condition(code):
    return [max(0, 64 - 2 * abs(code - 32 * level)) for level in range(6)]


def machine_latent(path, quality, payload, rows, columns):
    ans = Ans(payload)
    latent = prior(load_file(path), "prior", ans, rows, columns, quality_condition(quality))
    assert (ans.state, ans.words) == (0, [])
    return latent


def times(x, coefficient):
    return x * coefficient + 8192 >> 14


def unlift(even, odd):
    for coefficient, lifts_even in ((7266, True), (14466, False), (-868, True), (-25987, False)):
        if lifts_even:
            even = even - times(odd + np.concatenate([odd[:1], odd[:-1]]), coefficient)
        else:
            odd = odd - times(even + np.concatenate([even[1:], even[-1:]]), coefficient)
    return np.stack([even, odd], 1).reshape(-1, *even.shape[1:])


def inverse_wavelet(low, details):
    across, down, diagonal = np.split(details.swapaxes(0, 1), 3, 2)
    halves = unlift(times(low.swapaxes(0, 1), 12397), across), unlift(down, times(diagonal, 21653))
    return unlift(*(half.swapaxes(0, 1) for half in halves))


def picture_latents(path, quality, payload, width, height):
    """For pictures of one tile."""
    weights, ans = load_file(path), Ans(payload[3:])
    rows, columns = -(-height // 64), -(-width // 64)
    low = ans.batch(weights["low_band_frequencies"], np.repeat(list(payload[:3]), rows * columns)).reshape(
        3, rows, columns
    )
    low[:, :, 0] = low[:, :, 0].cumsum(1)
    low, details = 64 * low.cumsum(2).transpose(1, 2, 0), np.zeros((rows, columns, 9), np.int64)
    for level in range(5, -1, -1):
        rows, columns = -(-height // 2 ** (level + 1)), -(-width // 2 ** (level + 1))
        if level < 5:
            low = inverse_wavelet(low, details)[:rows, :columns]
        edged = np.pad(low, ((0, 1), (0, 1), (0, 0)), "edge")
        activity = compand(details).repeat(2, 0).repeat(2, 1)[:rows, :columns]
        context = np.concatenate([edged[:-1, 1:] - low >> 1, edged[1:, :-1] - low >> 1, activity], 2)
        condition = quality_condition(quality) + [64 * (level == other) for other in range(6)]
        details = prior(weights, f"prior.{min(level, 2)}", ans, rows, columns, condition, context)
    assert (ans.state, ans.words) == (0, [])
    return low, details


def neighbour_sum(flags, kernel):
    return (np.lib.stride_tricks.sliding_window_view(np.pad(flags, 1), (3, 3)) * kernel).sum((2, 3))


def no_motion(rows, columns):
    return np.zeros((rows, columns, 2), int), [[1, 1] for _ in range(84)]


def next_motion(ans, last, counts, inside=None):
    def bit(context):
        zeros, ones = counts[context]
        value = ans.take([0, 2**24 * zeros // (zeros + ones), 2**24])
        counts[context][value] += 2
        if zeros + ones >= 1024:
            counts[context] = [count + 1 >> 1 for count in counts[context]]
        return value

    def difference(kind):
        digits = next((count for count in range(12) if not bit(35 + 12 * kind + count)), 12)
        value = int("1" + "".join(str(bit(33)) for _ in range(digits - 1)), 2) if digits else 0
        return -value if value and bit(34) else value

    def vector(near):
        known = [one for one in dict.fromkeys(near) if any(one)]
        for one in known:
            if bit(16 + np.dot([one == other for other in near], [8, 4, 2, 1])):
                return one
        if inside is not None and (1025, 0) not in known and bit(83):
            return 1025, 0
        known = [one for one in known if one != (1025, 0)]
        start = known[0] if known else (0, 0)
        return np.clip([start[axis] + difference(2 * bool(known) + axis) for axis in (0, 1)], -1024, 1024)

    padded = np.pad(0 * last, ((1, 1), (1, 1), (0, 0)))
    for y, x in np.ndindex(last.shape[:2]) if bit(32) else ():
        near = [tuple(one) for one in (padded[y + 1, x], padded[y, x + 1], padded[y, x + 2], last[y, x])]
        if (inside is None or inside[y, x]) and bit(np.dot([any(one) for one in near], [8, 4, 2, 1])):
            padded[y + 1, x + 1] = vector(near)
    return padded[1:-1, 1:-1], counts


def moved_latent(weights, latent, change, vectors):
    (y, x), whole = np.indices(latent.shape[:2]), vectors + 16 >> 5

    def at(maps, offset=0):
        steps = whole + offset
        return maps[(y + steps[..., 1]).clip(0, y.max()), (x + steps[..., 0]).clip(0, x.max())]

    def part(values, factor):
        return values.clip(-(2**17), 2**17) * factor + 16 >> 5

    moved = at(latent)
    for name, unit in (("mover.across", np.array([1, 0])), ("mover.down", np.array([0, 1]))):
        f, here, after, before = (
            ((vectors - 32 * whole) @ unit)[..., None],
            at(latent),
            at(latent, unit),
            at(latent, -unit),
        )
        near, far = (part(np.where(f > 0, a, b) - here, abs(f)) for a, b in ((after, before), (before, after)))
        hidden = conv(weights, f"{name}.enter", np.concatenate([here, after, before], 2))
        learned = conv(weights, f"{name}.leave", np.concatenate([part(hidden, 2 * f), part(hidden, 2 * abs(f))], 2))
        added = near + conv(weights, f"{name}.near", near) + conv(weights, f"{name}.far", far) + learned
        moved = moved + added * (f != 0)
    return moved.clip(-(2**21), 2**21), at(change)


def inter_latent(weights, quality, gap, payload, latent, change, before, motion):
    """`before` is the previous flags, or None after an intra frame. Gives the new latent, change, flags and motion."""
    if "mover.down.enter.weight" in weights:
        length, start = varint(payload, 0)
        motion, payload = next_motion(Ans(payload[start : start + length]), *motion), payload[start + length :]
        latent, change = moved_latent(weights, latent, change, motion[0])
    ans, (rows, columns, _) = Ans(payload), latent.shape
    flags = np.zeros((rows // 2, columns // 2), np.int64)
    around = neighbour_sum(flags if before is None else before, [[1, 1, 1], [1, 0, 1], [1, 1, 1]])
    large = (abs(latent) >= 64).reshape(rows // 2, 2, columns // 2, -1).sum((1, 3))
    past = (2 if before is None else before) * 4 + sum(around >= n for n in (1, 3, 6))
    past = past * 3 + sum(large >= n for n in (3, 24))
    for parity in (0, 1):
        chosen = np.indices(flags.shape).sum(0) % 2 == parity
        near = neighbour_sum(flags, [[0, 1, 0], [1, 0, 1], [0, 1, 0]]) if parity else 5
        flags[chosen] = ans.batch(weights["flag_frequencies"], (6 * past + near)[chosen]) != 0
    condition = [*quality_condition(quality), 16 * (min(gap, 9) - 1), 64 * (before is None)]
    small = (latent >> 2).clip(-2047, 2047)
    seen = np.concatenate([small, change, compand(latent), compand(change)], 2)
    hidden = conv(weights, "predictor.embed", seen) + conv(weights, "predictor.start", np.array([[condition]]))
    hidden = hidden + conv(weights, "predictor.mix", conv(weights, "predictor.spread", hidden, rectify=True))
    shift, fade, s0 = np.split(conv(weights, "predictor.leave", hidden, rectify=True), 3, 2)
    a, b, s1, s2 = np.split(conv(weights, "predictor.direct", seen), 4, 2)
    forecast = latent + 4 * a + b + shift + (small * fade.clip(-2047, 2047) >> 6)
    coded = flags.repeat(2, 0).repeat(2, 1)[..., None]
    context = np.concatenate([hidden, 64 * coded], 2)
    residual = prior(weights, "prior", ans, rows, columns, condition, context, flags[..., None] > 0, s0 + s1 + s2)
    assert (ans.state, ans.words) == (0, [])
    new = np.where(coded, (forecast + residual).clip(-(2**21), 2**21), latent)
    return new, new - latent, flags, motion


def objects_grid(width, height):
    return [2 * -(-max(1, side * 416 // max(width, height)) // 32) for side in (height, width)]


def clip_latents(objects, temporal, data):
    offset, latents = 0, {}
    while data[offset : offset + 3] != b"\xb6\x43\x12":
        if data[offset : offset + 3] == b"\xb6\x43\x10":
            frame, width, height, quality = struct.unpack_from(">IHH5xB", data, offset + 3)
            offset += 26
        elif data[offset : offset + 3] == b"\xb6\x43\x13":
            offset += 21
        elif data[offset : offset + 3] == b"\xb6\x43\x16":
            offset += 17
        elif data[offset : offset + 3] == b"\xb6\x43\x11":
            offset += 19 + struct.unpack_from(">I", data, offset + 9)[0]
        else:
            gap, (length, start) = data[offset], varint(data, offset + 1)
            frame, payload, offset = frame + gap, data[start : start + length], start + length + 2
            if gap == 0:
                latent = machine_latent(objects, quality, payload, *objects_grid(width, height))
                memory = latent, 0 * latent, None, no_motion(*latent.shape[:2])
            else:
                memory = inter_latent(load_file(temporal), quality, gap, payload, *memory)
            latents[frame] = memory[0]
    return latents
