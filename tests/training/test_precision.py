"""A config that asks for bfloat16 gets it only where it is quick."""

import pytest
import torch

from vcm.core.precision import quick_precision


@pytest.mark.parametrize(
    ("capabilities", "asked", "expected"),
    [
        ({"avx2": True, "avx512_bf16": False}, True, torch.float32),
        ({"avx512_bf16": True}, True, torch.bfloat16),
        ({"avx512_bf16": True}, False, torch.float32),
    ],
)
def test_the_type_is_used_if_it_is_asked_for_and_the_processor_has_it(monkeypatch, capabilities, asked, expected):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: capabilities, raising=False)
    with quick_precision(torch.device("cpu"), asked):
        assert (torch.ones(2, 2) @ torch.ones(2, 2)).dtype == expected


def test_a_torch_that_cannot_tell_stays_with_float32(monkeypatch):
    monkeypatch.delattr(torch.cpu, "get_capabilities", raising=False)
    with quick_precision(torch.device("cpu")):
        assert (torch.ones(2, 2) @ torch.ones(2, 2)).dtype == torch.float32
