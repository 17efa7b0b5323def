"""A level's entropy model in integer arithmetic, under NumPy, from the weights of a `SubbandEntropyModel`."""

import numpy as np

from vcm.codec.entropy.array_conv import FLOATS_AT_ONCE, ArrayConv, Weights, under
from vcm.codec.wavelet.passes import Passes


class _Block:
    def __init__(self, weights: Weights) -> None:
        self._embed = ArrayConv.named(weights, "embed", exact=True) if "embed.weight" in weights else None
        self._spread, self._expand = (ArrayConv.named(weights, name, exact=True) for name in ("spread", "expand"))
        self._reduce = ArrayConv.named(weights, "reduce", exact=True, rectify=True)
        self._at_once = FLOATS_AT_ONCE // len(weights["expand.weight"])

    def __call__(self, state: np.ndarray, news: np.ndarray | None = None) -> np.ndarray:
        """May overwrite `state`."""
        if self._embed is not None and news is not None:
            state, before = self._embed(news), state
            state += before
        columns = state.reshape(state.shape[1], -1)
        spread = self._spread(state).reshape(columns.shape)
        for first in range(0, columns.shape[1], self._at_once):
            some = slice(first, first + self._at_once)
            columns[:, some] += self._reduce.of_columns(self._expand.of_columns(spread[:, some]), overwrite=True)
        return state


class ExactSubbandModel:
    exact = True

    def __init__(self, weights: Weights, passes: Passes) -> None:
        self.passes, numbers = passes, range(len(passes.places))
        self._start = ArrayConv.named(weights, "start", exact=True)
        self._see_context = _Block(under(weights, "see_context"))
        self._deepen = _Block(some) if (some := under(weights, "deepen")) else None
        self._updates = [_Block(under(weights, f"updates.{number}")) for number in numbers[:-1]]
        self._is_adaptive = bool(under(weights, "steppers"))
        readers = ["predictors", "steppers"] if self._is_adaptive else ["predictors"]

        def joined(number: int, name: str) -> np.ndarray:
            return np.concatenate([weights[f"{reader}.{number}.{name}"] for reader in readers])

        self._readers = [ArrayConv(joined(number, "weight"), joined(number, "bias"), exact=True) for number in numbers]

    def begin(self, condition: np.ndarray, context: np.ndarray) -> np.ndarray:
        state = self._see_context(self._start(condition[..., None, None]), context)
        return self._deepen(state) if self._deepen else state

    def predict(self, number: int, state: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        outputs, count = self._readers[number](state), len(self.passes.places[number])
        return (outputs[:, :-count], outputs[:, -count:]) if self._is_adaptive else (outputs, None)

    def update(self, number: int, state: np.ndarray, news: np.ndarray) -> np.ndarray:
        return self._updates[number](state, news)
