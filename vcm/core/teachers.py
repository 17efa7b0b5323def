"""Teachers: frozen networks that say how far a decoded picture is from its original."""

from abc import ABC, abstractmethod
from collections.abc import Collection

import torch
from torch import Tensor

from vcm.core.interfaces import TaskNetwork
from vcm.core.losses import feature_error
from vcm.core.options import call_with_options, parse_spec
from vcm.core.registry import lookup, make_split_network, names
from vcm.core.types import Features


class Teacher(ABC):
    """Registered in the entry-point group `vcm.teachers`. The constructor's keyword arguments are its spec's keys."""

    module: torch.nn.Module

    @abstractmethod
    def features(self, rgb: Tensor) -> Features:
        """Of a batch in 0..255 whose sides are multiples of 32, differentiably."""

    def error(self, decoded: Features, original: Features) -> Tensor:
        """One value a sample."""
        return feature_error(decoded, original)


class NetworkTeacher(Teacher):
    """A task network's own distillation loss, plus `feature_weight` times the error at its split."""

    def __init__(
        self, network: TaskNetwork, categories: Collection[int] | None = None, feature_weight: float = 1.0
    ) -> None:
        self.module, self._network = network.module, network
        self._categories, self._feature_weight = categories or network.categories, feature_weight

    def features(self, rgb: Tensor) -> Features:
        front = self._network.front(self._network.normalise(rgb))
        return front | self._network.tail(front)

    def error(self, decoded: Features, original: Features) -> Tensor:
        at_split = feature_error(decoded, {name: original[name] for name in self._network.feature_shapes})
        return self._network.class_loss(decoded, original, self._categories) + self._feature_weight * at_split


def make_teacher(spec: str, device: str = "cpu") -> Teacher:
    """A registered teacher, or any network that can be differentiated."""
    name, options = parse_spec(spec)
    if name not in names("teacher"):
        return NetworkTeacher(make_split_network(spec, device))
    teacher: Teacher = call_with_options(lookup("teacher", name), options, spec)
    teacher.module.to(device)
    return teacher
