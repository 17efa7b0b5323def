"""Inter frames of the base and the picture, written from docs/bitstream.md in plain integers. No code from vcm."""

import numpy as np
from safetensors.numpy import load_file

from reference_decoder import Ans, compand, inverse_wavelet, next_motion, no_motion, quality_condition, times
from reference_trellis import Codebook, base_quality_of, colour_matrix, corrector, levels, near_sum, step_ratio, turned

TAPS = np.array([[0, 0, 64, 0, 0, 0], [2, -9, 57, 18, -5, 1], [2, -9, 39, 39, -9, 2], [1, -5, 18, 57, -9, 2]])
STEPS = np.array([8, 10, 13, 16, 20, 25, 32, 40])


def change_of(plane, vectors, m, background=None):
    plane, p = plane.clip(-(2**17), 2**17), int(8 * m)
    vectors, sums, cover = np.pad(vectors, ((1, 1), (1, 1), (0, 0)), "edge"), 0 * plane, np.arange(p + p // 2)
    ramp = np.minimum(2 * np.minimum(cover, cover[::-1]) + 1, p)
    for block in np.ndindex(vectors.shape[:2]):
        is_recalled = background is not None and vectors[block][0] == 1025
        samples, covered = background if is_recalled else plane, []
        for axis in (1, 0):
            places, v = (block[axis] - 1) * p - p // 4 + cover, p * vectors[block][1 - axis] * (not is_recalled) >> 3
            inside = (places >= 0) & (places < plane.shape[axis])
            taken = [samples.take(places[inside] + (v >> 2) - 2 + tap, axis, mode="clip") for tap in range(6)]
            samples = (np.tensordot(TAPS[v % 4], taken, 1) + 32 >> 6).clip(-(2**17), 2**17)
            covered.insert(0, (places[inside], ramp[inside]))
        (rows, down), (columns, across) = covered
        sums[np.ix_(rows, columns)] += np.outer(down, across)[..., None] * samples
    return (sums + p * p // 2) // (p * p) - plane


def lift(x):
    even, odd = x[::2], np.concatenate([x, x[-1:]])[1::2]
    for coefficient, lifts_even in ((-25987, False), (-868, True), (14466, False), (7266, True)):
        if lifts_even:
            even = even + times(odd + np.concatenate([odd[:1], odd[:-1]]), coefficient)
        else:
            odd = odd + times(even + np.concatenate([even[1:], even[-1:]]), coefficient)
    return even, odd


def forward_wavelet(x):
    low, across, down, diagonal = (band.swapaxes(0, 1) for half in lift(x) for band in lift(half.swapaxes(0, 1)))
    return times(low, 21653), np.concatenate([across, down, times(diagonal, 12397)], 2)


def undone(low, details, shape):
    return inverse_wavelet(low, details)[: shape[0], : shape[1]].clip(-(2**23), 2**23)


def bits(ans, count):
    found = ""
    while left := min(count - len(found), 24):
        found += f"{ans.take(range(0, 2**24 + 1, 2**24 >> left)):0{left}b}"
    return found


class Layer:
    """`maps` and `added` hold six levels' details, the finest first, and then the low band."""

    def __init__(self, path, quality, width, height, intra_levels):
        self.weights, self.quality, self.shape = load_file(path), quality, (height, width)
        self.maps = [details for _, details in intra_levels] + [intra_levels[5][0]]
        self.added = [0 * one for one in self.maps]

    def moved(self, vectors, m):
        low, fine = self.maps[6], self.maps[0].shape[2] // 3
        for level in range(5, 0, -1):
            low = undone(low, self.maps[level], self.maps[level - 1].shape)
        change, moved = change_of(low, vectors, m), [self.maps[0]]
        if fine:
            whole = undone(low[..., :fine], self.maps[0], self.shape)
            change[..., :fine], moved[0] = forward_wavelet(change_of(whole, vectors, 2 * m))
        for _ in range(5):
            change, details = forward_wavelet(change)
            moved.append(details)
        return [*moved, change]

    def additions(self, ans, moved, other):
        added, depth = [0 * one for one in moved], int(bits(ans, 3), 2)
        if not depth:
            return added
        fields = divmod(int(bits(ans, 6), 2), 8)
        flags = np.split(np.array([*bits(ans, sum(moved[6].shape[:2]))]) == "1", [len(moved[6])])

        def area(level, shape):
            return np.ix_(*(one[np.arange(n) >> 5 - level] for one, n in zip(flags, shape, strict=False)))

        def steps(maps, runs=3):
            return np.tile(STEPS[[*fields, fields[1]]][: maps.shape[2] // runs], runs)

        def correction(level, top, left):
            def seen(maps):
                maps = maps[area(level, maps.shape)]
                return np.sign(maps) * (16 * abs(maps) // steps(maps))

            predicted, second = seen(self.maps[level]) + seen(moved[level]), other(level)
            known, third = -predicted, near_sum(compand(2 * predicted)) >> 2
            if second:
                known, third = (seen(second[0]) - predicted) * (seen(64 * second[1]) > 0), compand(2 * predicted)
            clues = [compand(8 * seen(moved[level])), near_sum(compand(seen(self.added[level]))) >> 1, third]
            condition = [*64 * (np.arange(6) == level), *quality_condition(self.quality), *16 * (np.array(fields) - 3)]

            def correct(where, mean, scale):
                place, name = (where[0] + top, where[1] + left, where[2]), f"correctors.{min(level, 2)}"
                if not len(mean):
                    return mean, scale
                inputs = [*(clue[place] for clue in clues), where[2] % (known.shape[2] // 3) * 64]
                t, _, s = corrector(self.weights, name, condition, max(0, level - 2), known[place], mean, scale, inputs)
                return known[place] * t * (t >= 12) >> 6, scale + s

            return correct

        codebook = Codebook(self.weights["coder.frequencies"], self.weights["coder.offsets"], 11, 4)
        height, width = (one.size for one in area(-1, self.shape))
        zeros = [0 * moved[6][area(5, moved[6].shape)][..., 0]] * 3
        found = levels(ans, self.weights, codebook, self.quality, width, height, 512, correction, zeros, 6 - depth)
        for index in range(6 - depth, 7):
            maps, runs = (found[index][1], 3) if index < 6 else (found[5][0], 1)
            added[index][area(min(index, 5), added[index].shape)] = np.sign(maps) * (abs(maps) * steps(maps, runs) >> 4)
        return added

    def decode(self, ans, vectors, m, other=lambda level: None):
        moved = self.moved(vectors, m)
        self.added = self.additions(ans, moved, other)
        assert (ans.state, ans.words) == (0, [])
        self.maps = [
            ((last + change).clip(-(2**23), 2**23) + added).clip(-(2**23), 2**23)
            for last, change, added in zip(self.maps, moved, self.added, strict=True)
        ]


class RetiredBase(Layer):
    def __init__(self, *facts):
        super().__init__(*facts)
        self.maps[0] = self.maps[0] if self.maps[0].any() else self.maps[0][..., :0]
        self.motion = no_motion(*self.maps[3].shape[:2])

    def decode(self, payload):
        self.motion = next_motion(ans := Ans(payload), *self.motion)
        super().decode(ans, self.motion[0], 1)

    def told(self):
        return self.maps, self.added, self.motion[0]


class Period:
    """`intra` maps the kinds 8 and 9 to a quality code, a payload and its levels. `base` is the base's class."""

    def __init__(self, base, base_inter, picture_inter, intra, width, height):
        (base_quality, base_payload, base_levels), (quality, payload, picture_levels) = intra[8], intra[9]
        self.k, base_quality = base_payload[0] & 15, base_quality_of(base_quality, base_payload)
        self.base = base(base_inter, base_quality, -(-width >> self.k), -(-height >> self.k), base_levels)
        self.picture = Layer(picture_inter, quality, width, height, picture_levels)
        self.matrix = colour_matrix(payload[:3], step_ratio(self.k, base_quality, quality))

    def decode(self, base_payload, picture_payload):
        self.base.decode(base_payload)
        maps, added, vectors = self.base.told()

        def news(level):
            if level < self.k or not (details := maps[level - self.k]).size:
                return None
            changed = added[level - self.k].reshape(*details.shape[:2], 3, -1).any(3)
            return turned(details, self.matrix, 3).reshape(*details.shape[:2], 9), changed.repeat(3, 2)

        self.picture.decode(Ans(picture_payload), vectors, 2**self.k, news)
