"""Teachers: frozen networks that say how far a decoded picture is from its original."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from vcm.core.interfaces import TaskNetwork
from vcm.core.options import call_with_options, parse_spec
from vcm.core.registry import lookup, make_split_network, names
from vcm.core.types import Features


class Teacher(ABC):
    """Registered in the entry-point group `vcm.teachers`. The constructor's keyword arguments are its spec's keys."""

    module: torch.nn.Module

    @abstractmethod
    def features(self, rgb: Tensor) -> Features:
        """Of a batch in 0..255 whose sides are multiples of 32, differentiably."""


class NetworkTeacher(Teacher):
    """A task network's features at its split. Its answers' gradients are too noisy for a decoder to learn from."""

    def __init__(self, network: TaskNetwork) -> None:
        self.module, self._network = network.module, network

    def features(self, rgb: Tensor) -> Features:
        return self._network.front(self._network.normalise(rgb))


def make_teacher(spec: str, device: str = "cpu") -> Teacher:
    """A registered teacher, or any network that can be differentiated."""
    name, options = parse_spec(spec)
    if name not in names("teacher"):
        return NetworkTeacher(make_split_network(spec, device))
    teacher: Teacher = call_with_options(lookup("teacher", name), options, spec)
    teacher.module.to(device)
    return teacher
