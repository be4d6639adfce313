"""The gradients of an exported default model, by every input."""

import numpy as np
import pytest
import torch

import torchhydro as th
from torchhydro.export.program import export_program
from torchhydro.pretrained.rivers1.stores import bucket


def test_a_store_that_has_emptied_passes_its_gradient_on():
    gain = 0.6 * torch.randn(40, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert torch.autograd.gradcheck(lambda gain: bucket(gain, torch.tensor(0.5), 32), gain.requires_grad_())


@pytest.mark.slow
def test_the_default_models_gradients_match_finite_differences():
    record = th.example_record("fulda")
    # Rounded values sit exactly on kinks, such as 0 degrees, where no derivative exists.
    record = record * np.random.default_rng(0).uniform(0.95, 1.05, record.shape)
    keys = {"data.inputs": ["precip", "temp"], "horizon": 2, "training.epochs": 1, "training.refit": False}
    exported, inputs = export_program(th.Forecaster(None, keys).fit(record[:1200])._trained())
    forecast, step = exported.module(), 0.005
    for end in (2000, 2950):  # a June with dry days, and a January with snow
        values = torch.tensor(record.iloc[end - inputs["steps"] : end].to_numpy().T[None].copy(), requires_grad=True)
        day = torch.tensor([record.index[end - 1].day_of_year])
        results = forecast(values, day_of_year=day)
        gradients = {key: torch.autograd.grad(one.sum(), values, retain_graph=True)[0] for key, one in results.items()}
        assert all(gradient.isfinite().all() for gradient in gradients.values())
        # No rain has a one-sided derivative, which is infinite.
        places = [
            (column, -lag)
            for column in range(3)
            for lag in (*range(1, 9), 20, 60)
            if abs(values[0, column, -lag]) > 0.2
        ]
        nudges = torch.zeros(len(places), *values.shape[1:], dtype=values.dtype)
        nudges[range(len(places)), *zip(*places, strict=True)] = step
        with torch.no_grad():
            both = forecast(torch.cat([values + nudges, values - nudges]), day_of_year=day.repeat(2 * len(places)))
        up, down = both["predicted"].sum(1).chunk(2)
        expected = torch.stack([gradients["predicted"][0][place] for place in places])
        torch.testing.assert_close((up - down) / (2 * step), expected, rtol=0.02, atol=0.005)
        assert all(gradients["predicted"][0, column].abs().max() > 0.02 for column in range(3))
