"""Small tensor helpers: hashing, counting multiply-adds, batches and devices."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from vcm.core.arrays import COUNTED_MULTIPLY_ADDS, array_digest, as_numpy
from vcm.core.errors import UsageError
from vcm.core.types import Features, Pixels

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def tensor_digest(tensors: Mapping[str, Tensor], prefix: str = "") -> str:
    """NumPy lacks bfloat16, so its bits are hashed."""
    plain = {name: one.view(torch.int16) if one.dtype == torch.bfloat16 else one for name, one in tensors.items()}
    return array_digest({name: as_numpy(one) for name, one in plain.items()}, prefix)


def count_multiply_adds(run: Callable[[], object]) -> int:
    """Count those of convolutions and matrix products, as papers do."""
    from torch.utils.flop_counter import FlopCounterMode

    token = COUNTED_MULTIPLY_ADDS.set(under_numpy := list[int]())
    try:
        with torch.no_grad(), FlopCounterMode(display=False) as counter:
            run()
    finally:
        COUNTED_MULTIPLY_ADDS.reset(token)
    return counter.get_total_flops() // 2 + sum(under_numpy)


def inference(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run with no gradients, and in float32 whatever the caller has set."""

    @wraps(function)
    def run(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        try:
            with torch.no_grad(), torch.autocast("cpu", enabled=False):
                return function(*arguments, **options)
        except RuntimeError as error:
            # torch has a type for this only on a GPU.
            if isinstance(error, torch.OutOfMemoryError) or "can't allocate memory" in str(error):
                raise MemoryError from error
            raise

    return run


def to_batch(image: Pixels) -> Tensor:
    """Pixels as a channels-last batch of one, in 0..255."""
    return torch.from_numpy(image.astype(np.float32))[None].permute(0, 3, 1, 2)


def from_batch(batch: Tensor) -> Pixels:
    return batch[0].permute(1, 2, 0).round().clamp_(0, 255).to(torch.uint8).contiguous().cpu().numpy()


def split_features(batch: Features) -> list[Features]:
    """One dictionary a sample, each still with a batch dimension."""
    return [dict(zip(batch, maps, strict=True)) for maps in zip(*(x.split(1) for x in batch.values()), strict=True)]


def join_features(samples: Sequence[Features]) -> Features:
    return {name: torch.cat([sample[name] for sample in samples]) for name in samples[0]}


def checked_device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise UsageError(f"cannot use device {name!r}: {str(error).splitlines()[0]}") from error


def freeze(module: nn.Module) -> None:
    module.eval().requires_grad_(False)
    module.to(memory_format=torch.channels_last)


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Run a caller's module in evaluation mode and with no gradients, and leave each of its parts as it was."""
    modes = {part: part.training for part in module.modules()}
    try:
        with torch.no_grad():
            module.eval()
            yield
    finally:
        for part, mode in modes.items():
            part.training = mode


def halved(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Our own weights are stored as float16."""
    return {name: value.half() if value.is_floating_point() else value for name, value in tensors.items()}


def arrays_of(module: nn.Module) -> dict[str, np.ndarray]:
    """Its weights, for code that runs under NumPy."""
    return {name: value.cpu().numpy() for name, value in module.state_dict().items()}
