"""The base's inter frames, written from docs/bitstream.md in plain integers. No code from vcm."""

import numpy as np
from safetensors.numpy import load_file

from reference_decoder import Ans, compand, next_motion, no_motion, quality_condition
from reference_inter import bits, change_of, forward_wavelet, undone
from reference_trellis import Codebook, level_bands, low_band

LIMIT = 2**14


def planes_of(found, width, height):
    """`found` maps levels to their low bands and details."""
    low = undone(*found[2], (-(-height // 4), -(-width // 4)))
    luma = 8 * low[..., :1]
    for level in (1, 0):
        details = found[level][1] if level in found else np.zeros((*luma.shape[:2], 3), int)
        luma = undone(luma, 8 * details[..., :: details.shape[2] // 3], (-(-height >> level), -(-width >> level)))
    return [luma, 2 * low[..., 1:]]


def pyramid_of(luma, colour):
    low, found = luma, []
    for level in range(6):
        low, details = forward_wavelet(np.concatenate([low, 4 * colour], 2) if level == 2 else low)
        found.append([np.rint(maps / 8).astype(int) for maps in (low, details)])
    return found


def flags_of(ans, count):
    return np.array([*bits(ans, count)]) == "1"


class Base:
    def __init__(self, path, quality, width, height, intra_levels):
        self.weights, self.quality, self.size = load_file(path), quality, (width, height)
        self.shape = rows, columns = -(-height // 64), -(-width // 64)
        self.planes = [
            np.pad(maps, [(0, rows * side - len(maps)), (0, columns * side - maps.shape[1]), (0, 0)], "edge")
            for maps, side in zip(planes_of(dict(enumerate(intra_levels)), width, height), (64, 16), strict=True)
        ]
        self.planes = [maps.clip(-LIMIT, LIMIT) for maps in self.planes]
        self.background, self.motion = [maps.copy() for maps in self.planes], no_motion(4 * rows, 4 * columns)
        self.activity, self.still = np.zeros((4 * rows, 4 * columns), int), np.full((4 * rows, 4 * columns), 12)

    def area(self, ans):
        columns = np.flatnonzero(flags_of(ans, self.shape[1]))
        runs = np.cumsum(np.diff(columns, prepend=-2) > 1) - 1
        rows = flags_of(ans, (runs[-1] + 1) * self.shape[0]).reshape(runs[-1] + 1, -1)
        rows = np.stack([np.flatnonzero(rows[run]) for run in runs], 1)

        def places(side):
            y, x = np.indices((len(rows) * side, len(columns) * side))
            return rows[y // side, x // side] * side + y % side, columns[x // side] * side + x % side

        return places

    def clues(self):
        recalled = self.motion[0][..., 0] == 1025
        vectors = self.motion[0] * ~recalled[..., None]
        edged = np.pad(vectors, ((1, 1), (1, 1), (0, 0)), "edge")
        unlike = sum(
            abs(one - vectors).sum(2) for one in (edged[2:, 1:-1], edged[:-2, 1:-1], edged[1:-1, 2:], edged[1:-1, :-2])
        )
        flags = [64 * one for one in (self.motion[0].any(2), recalled, vectors[..., 0] % 2, vectors[..., 1] % 2)]
        sizes = [compand(one) for one in (16 * abs(vectors).sum(2), 16 * unlike, 8 * self.activity)]
        return np.stack([*flags, *sizes, 8 * self.still], 2)

    def additions(self, ans, predicted, clues):
        fields = bits(ans, 18)
        finest, steps = int(fields[:2], 2), [16 * (int(fields[at : at + 4], 2) - 4) for at in (2, 6, 10, 14)]
        codebook = Codebook(self.weights["coder.frequencies"], self.weights["coder.offsets"], 37, 8)
        rows, columns, _ = predicted[5][0].shape
        low = np.stack([low_band(ans, codebook, rows, columns, np.zeros((rows, columns), int)) for _ in range(3)], 2)
        details, found = np.zeros((-(-rows // 2), -(-columns // 2), 9), int), {}
        for level in range(5, finest - 1, -1):
            if level == 1:
                low, details = low[..., :1], details[..., ::3]
            low = undone(low, details, predicted[level][0].shape) if level < 5 else low
            own = clues.repeat(4 >> level, 0).repeat(4 >> level, 1) if level < 2 else clues
            for _ in range(level - 2):
                own = np.pad(own, [(0, len(own) % 2), (0, own.shape[1] % 2), (0, 0)], "edge")
                own = own.reshape(len(own) // 2, 2, -1, 2, 8).max((1, 3))
            condition = [*quality_condition(self.quality), *steps, *64 * (np.arange(6) == level)]
            known = *predicted[level], own, np.array([steps[min(level, 2)], steps[3], steps[3]])
            facts = f"coder.priors.{min(level, 2)}", low, details, condition, max(0, level - 2)
            details = level_bands(ans, self.weights, codebook, *facts, lambda _, *same: same, known)
            found[level] = low, details
        return planes_of(found, 64 * columns, 64 * rows)

    def decode(self, payload):
        self.added = [0 * maps for maps in self.planes]
        if payload:
            places, inside = self.area(ans := Ans(payload)), np.zeros_like(self.still, bool)
            inside[places(4)] = True
            self.motion = next_motion(ans, *self.motion, inside)
            self.planes = [
                (maps + change_of(maps, self.motion[0], m, behind)).clip(-LIMIT, LIMIT)
                for maps, behind, m in zip(self.planes, self.background, (2, 0.5), strict=True)
            ]
            predicted = pyramid_of(self.planes[0][places(64)], self.planes[1][places(16)])
            self.added[0][places(64)], self.added[1][places(16)] = self.additions(
                ans, predicted, self.clues()[places(4)]
            )
            assert (ans.state, ans.words) == (0, [])
            self.planes = [
                (maps + added).clip(-LIMIT, LIMIT) for maps, added in zip(self.planes, self.added, strict=True)
            ]
        else:
            self.motion = 0 * self.motion[0], self.motion[1]
        self.activity = abs(self.added[0]).clip(0, LIMIT).reshape(len(self.still), 16, -1, 16).sum((1, 3)) >> 11
        still = (self.still + 1) * ~(self.motion[0].any(2) | (self.activity > 6))
        self.still = still.clip(0, 12)
        for maps, behind, side in zip(self.planes, self.background, (16, 4), strict=True):
            settled = (still == 12).repeat(side, 0).repeat(side, 1)
            behind[settled] = maps[settled]

    def details(self, planes):
        """As a refinement reads them."""
        (width, height), found = self.size, [details for _, details in pyramid_of(*planes)]
        found[1] = np.kron(found[1], [1, 0, 0])
        return [maps[: -(-height >> level), : -(-width >> level)] for level, maps in enumerate(found, 1)]

    def told(self):
        """The details, where they are news, and the vectors."""
        vectors = self.motion[0][: -(-self.size[1] // 16), : -(-self.size[0] // 16)]
        news = [abs(maps) > 48 for maps in self.details(self.added)]
        return self.details(self.planes), news, vectors * (vectors[..., :1] != 1025)
