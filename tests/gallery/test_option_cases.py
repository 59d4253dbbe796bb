"""The gallery's options with a kink, against lattices in plain NumPy."""

import numpy as np
import pytest

from qiskit_qvpde import gallery


def price(name, spot):
    case = gallery.load(name)
    return case.stepper().evolve(case.problem).interpolate(S=spot)


def test_the_american_put_against_a_binomial_tree():
    steps = 4000
    up, growth = np.exp(0.2 / steps**0.5), np.exp(0.06 / steps)
    chance, value = (growth - 1 / up) / (up - 1 / up), np.zeros(steps + 2)
    for k in range(steps, -1, -1):
        held = (chance * value[1:] + (1 - chance) * value[:-1]) / growth
        value = np.maximum(held, 40 - 36 * up ** np.arange(-k, k + 1, 2.0))
    assert value[0] == pytest.approx(4.4867, abs=2e-4)
    assert price("american-put", 36) == pytest.approx(value[0], rel=1e-3)


def test_the_butterfly_against_explicit_steps():
    spots, steps = np.linspace(50, 150, 401), 6000
    value, inner = np.maximum(10 - abs(spots - 100), 0), spots[1:-1]
    for _ in range(steps):
        gamma, delta = np.diff(value, 2) / 0.25**2, (value[2:] - value[:-2]) / 0.5
        diffusion = np.where(gamma > 0, 0.15, 0.25) ** 2 * inner**2 * gamma / 2
        value[1:-1] += 0.25 / steps * (diffusion + 0.1 * (inner * delta - value[1:-1]))
    assert value[200] == pytest.approx(2.2977, rel=1e-3)
    assert price("uncertain-butterfly", 100) == pytest.approx(value[200], rel=5e-3)
