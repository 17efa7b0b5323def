"""The network of a level's prior, under torch. `exact_prior.py` runs the same weights without it."""

import numpy as np
import torch
from torch import Tensor, nn

from vcm.codec.entropy.fixed_point import FixedPointConv, check_exact_arithmetic, exact_copy
from vcm.codec.wavelet.level_scan import STEP_OCTAVES, context_channels
from vcm.codec.wavelet.passes import Passes
from vcm.core.gradients import bounded

_EXPANSION = 4
_CELLS_AT_ONCE = 768
"""So that the widest activations stay in the processor's cache."""


class _Block(nn.Module):
    """Folds what is new into the state, then mixes it between neighbouring cells and between channels."""

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.embed = FixedPointConv(inputs, width, 3) if inputs else None
        self.spread = FixedPointConv(width, width, 3, groups=width)
        self.expand = FixedPointConv(width, _EXPANSION * width)
        self.reduce = FixedPointConv(_EXPANSION * width, width, rectify=True)
        self.spread.weight.data[:, :, 1, 1] += 1

    def forward(self, state: Tensor, news: Tensor | None = None) -> Tensor:
        if self.embed is not None and news is not None:
            state = self.embed(news.contiguous(memory_format=torch.channels_last)) + state
        spread = self.spread(state)
        if not self.spread.exact:
            return state + self.reduce(self.expand(spread))
        rows = max(1, _CELLS_AT_ONCE // state.shape[3])
        for part, some in zip(state.split(rows, 2), spread.split(rows, 2), strict=True):
            part += self.reduce(self.expand(some, overwrite=True), overwrite=True)
        return state


class SubbandEntropyModel(nn.Module):
    """`conditions` counts the values that hold for a whole level.

    A `light` prior is shallower, and its means are zero. An `adaptive` one also chooses each sample's step. Its steps
    and its encoder learn from a task, whose gradients are too noisy for the rest of it, so none pass through its state.
    """

    exact = False

    def __init__(
        self, width: int, conditions: int, passes: Passes, light: bool = False, adaptive: bool = False
    ) -> None:
        super().__init__()
        self.passes, places = passes, passes.places
        self.start = FixedPointConv(conditions, width)
        self.see_context, self.deepen = _Block(context_channels(passes), width), _Block(0, width) if not light else None
        self.updates = nn.ModuleList(_Block(2 * len(some), width) for some in places[:-1])
        self.predictors = nn.ModuleList(FixedPointConv(width, (2 - light) * len(some)) for some in places)
        self.steppers = nn.ModuleList(FixedPointConv(width, len(some)) for some in places if adaptive)
        for name, parameter in self.named_parameters():
            if name.endswith("bias") or name.startswith(("predictors", "steppers")):
                nn.init.zeros_(parameter)
        for predictor, some in zip(self.predictors, places, strict=True):
            predictor.get_parameter("bias").data[-len(some) :] = (torch.tensor(some) % passes.colours > 0) * -0.5

    def _heard(self, values: Tensor) -> Tensor:
        return values.detach() if self.steppers else values

    def begin(self, condition: Tensor, context: Tensor) -> Tensor:
        state = self.see_context(self.start(condition[..., None, None]), self._heard(context))
        return self.deepen(state) if self.deepen else state

    def predict(self, number: int, state: Tensor) -> tuple[Tensor, Tensor | None]:
        steps = self.steppers[number](state.detach()).contiguous() if self.steppers else None
        if steps is not None and steps.requires_grad:
            steps = bounded(steps, STEP_OCTAVES)
        return self.predictors[number](state).contiguous(), steps

    def update(self, number: int, state: Tensor, news: Tensor) -> Tensor:
        return self.updates[number](state, self._heard(news))


class TorchExactSubbandModel:
    """Gives just what an `ExactSubbandModel` gives. It is a quarter quicker where the prior is wide."""

    exact = True

    def __init__(self, prior: SubbandEntropyModel) -> None:
        self.passes, self._prior = prior.passes, exact_copy(prior)

    def begin(self, condition: np.ndarray, context: np.ndarray) -> Tensor:
        check_exact_arithmetic()
        return self._prior.begin(torch.from_numpy(condition), torch.from_numpy(context))

    def predict(self, number: int, state: Tensor) -> tuple[np.ndarray, np.ndarray | None]:
        outputs, steps = self._prior.predict(number, state)
        return outputs.numpy(), None if steps is None else steps.numpy()

    def update(self, number: int, state: Tensor, news: np.ndarray) -> Tensor:
        return self._prior.update(number, state, torch.from_numpy(news))
