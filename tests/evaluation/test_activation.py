import numpy as np
import pytest
import torch
from torch import nn

from eegdr_lib.evaluation.activation import Activation
from eegdr_lib.methods.training import seeded


@pytest.mark.parametrize(("rows", "width", "dropout"), [(512, 64, 0), (77, 21, 0.3), (3, 16, 0.1)])
def test_values_gradients_and_running_statistics_equal_torchs(rows, width, dropout):
    with seeded(rows):
        ours, theirs = Activation(width, dropout), nn.BatchNorm1d(width)
        nn.init.normal_(theirs.weight), nn.init.normal_(theirs.bias)
        ours.load_state_dict(theirs.state_dict())
        x, given = (5 + 3 * torch.randn(rows, width)).requires_grad_(), torch.randn(rows, width)
        found = ours(x)
    kept = found != 0 if dropout else True
    expected = theirs(x).relu() * kept / (1 - dropout)
    close = {"atol": 1e-4, "rtol": 1e-4}
    torch.testing.assert_close(found, expected, **close)
    torch.testing.assert_close(
        torch.autograd.grad(found, [x, *ours.parameters()], given),
        torch.autograd.grad(expected, [x, *theirs.parameters()], given),
        **close,
    )
    torch.testing.assert_close(ours.eval()(x), theirs.eval()(x).relu(), **close)


def test_units_drop_independently_at_the_rate_and_by_the_seed():
    layer, x = Activation(64, 0.2), torch.zeros(512, 64)
    nn.init.ones_(layer.bias)

    def dropped(seed):
        with seeded(seed):
            return np.array([(layer(x) == 0).numpy() for _ in range(20)])

    masks = dropped(0)
    assert masks.mean() == pytest.approx(0.2, abs=0.002)
    assert np.abs(masks.mean(axis=(0, 1)) - 0.2).max() < 0.02
    for axis in range(3):  # between steps, rows and units
        assert np.mean(masks & np.roll(masks, 1, axis)) == pytest.approx(0.2**2, abs=0.002)
    assert np.array_equal(masks, dropped(0)) and not np.array_equal(masks, dropped(1))


def test_a_diverged_value_is_not_hidden():
    assert Activation(4, 0.0)(torch.full((8, 4), torch.nan)).isnan().all()


def test_the_path_that_a_gpu_takes_drops_as_many():
    layer = Activation(64, 0.2).double()
    nn.init.ones_(layer.bias)
    with seeded(0):
        output = layer(torch.zeros(512, 64, dtype=torch.float64)).detach()
    assert output.unique().tolist() == [0, 1.25]
    assert float(output.mean()) == pytest.approx(1, abs=0.01)
