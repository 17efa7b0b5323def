import torch
from hypothesis import given
from hypothesis import strategies as st

from vcm.core.gradients import bounded, revived


def test_only_silent_channels_are_pushed_up():
    maps = torch.tensor([-1.0, 1.0]).view(1, 2, 1, 1).repeat(2, 1, 4, 4).requires_grad_()
    output = revived(maps)
    assert torch.equal(output, maps)
    output.relu().sum().backward()
    assert (maps.grad[:, 0] < 0).all() and (maps.grad[:, 1] == 1).all()


@given(st.floats(-4, 4, width=32), st.sampled_from([-1.0, 1.0]))
def test_a_value_beyond_its_bound_can_only_come_back(start, slope):
    value = torch.tensor(start, requires_grad=True)
    output = bounded(value, 2)
    (slope * output).backward()
    assert output == min(max(start, -2), 2)
    leads_further_out = abs(start) > 2 and start * slope < 0
    assert value.grad == (0 if leads_further_out else slope)
