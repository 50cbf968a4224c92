"""The losses' closed forms far from 0, and on arrays long enough for either library."""

import numpy as np
import pytest
import torch
from scipy.special import expit

from sgdlib_torch.problems import losses


@pytest.mark.parametrize("torch_from", [0, np.inf])
def test_the_logistic_loss_keeps_its_digits_in_both_tails(torch_from, monkeypatch):
    monkeypatch.setattr(losses, "_TORCH_FROM", torch_from)
    z = np.r_[np.linspace(-60, 60, 241), -1e300, -700, 700, 1e300][:, None]
    for y in 1.0, -1.0:
        values, slopes = losses.Logistic().terms(z, np.full_like(z, y))
        np.testing.assert_allclose(values, np.logaddexp(0, -y * z), 1e-15)
        np.testing.assert_allclose(slopes, -y * expit(-y * z), 1e-15)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_the_logistic_loss_does_not_overflow_in_a_short_type(dtype):
    z = torch.tensor([[-1000.0], [-30.0], [-11.0], [0.0], [1000.0]], dtype=torch.float64)
    values, slopes = losses.Logistic().terms(z.to(dtype), torch.ones(5, 1, dtype=dtype))
    close = {"rtol": 2 * torch.finfo(dtype).eps, "atol": 0}
    torch.testing.assert_close(values.double(), -torch.nn.functional.logsigmoid(z), **close)
    torch.testing.assert_close(slopes.double(), -torch.sigmoid(-z), **close)
