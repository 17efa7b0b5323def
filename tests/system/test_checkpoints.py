"""Checkpoints of both layouts."""

import io
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from vcm.system.checkpoints import load_checkpoint

TYPES = [torch.bool, torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64]
TYPES += [torch.float16, torch.bfloat16, torch.float32, torch.float64]


def saved(content, as_zip=False):
    file = io.BytesIO()
    torch.save(content, file, _use_new_zipfile_serialization=as_zip)
    return file.getvalue()


@given(st.lists(st.tuples(st.sampled_from(TYPES), st.integers(0, 40)), max_size=60), st.booleans())
def test_either_layout_gives_back_what_was_saved(kinds, as_zip):
    state = {f"w{n}": torch.arange(n, n + 2 * rows).view(rows, 2).to(kind) for n, (kind, rows) in enumerate(kinds)}
    state |= {f"{name}.shared": value.T[1:] for name, value in state.items()}
    loaded = load_checkpoint(saved({"model": state, "best": None}, as_zip))
    assert loaded["best"] is None and list(loaded["model"]) == list(state)
    for name, value in state.items():
        assert loaded["model"][name].dtype == value.dtype and torch.equal(loaded["model"][name], value)


def test_the_older_layout_may_hold_no_code():
    with pytest.raises(pickle.UnpicklingError, match="eval"):
        load_checkpoint(saved({"w": torch.ones(3), "hook": eval}))


def test_a_file_that_is_cut_short_is_refused():
    with pytest.raises(ValueError, match="cut short"):
        load_checkpoint(saved({"w": torch.ones(3)})[:-1])
