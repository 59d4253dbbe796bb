import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_qvpde import Axis, Grid, PDEProblem
from qiskit_qvpde._numerics.tensors import points, search
from qiskit_qvpde._numerics.tensors.cross import interpolated
from qiskit_qvpde._states.read_in import initial_train

SHAPES = {
    "tanh(z)": np.tanh,
    "Heaviside(z)": lambda z: np.heaviside(z, 0.5),
    "exp(-z**2)": lambda z: np.exp(-(z**2)),
    "max(0, 1 - abs(z))": lambda z: np.maximum(0, 1 - abs(z)),
}


@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=5, deadline=None, derandomize=True, database=None)
@given(centre=st.floats(0.01, 0.99), digits=st.integers(3, 7))
def test_a_narrow_feature_is_found_wherever_it_lies(shape, centre, digits):
    width = 10.0**-digits
    text = "sin(3*x) + " + shape.replace("z", f"((x - {centre!r})/{width!r})")
    problem = PDEProblem("u_t = -u", Grid(x=Axis(0, 1, 30)), text, (0, 1))
    train, loss = initial_train(problem, "u", 32)
    indices = ((centre + width * np.linspace(-3, 3, 40)) * 2**30).astype(int)
    x = indices / 2**30
    truth = np.sin(3 * x) + SHAPES[shape]((x - centre) / width)
    np.testing.assert_allclose(points.at(train, [30], indices[:, None]), truth, atol=1e-7)
    assert loss < 1e-8


def test_a_front_is_found_in_a_function_that_has_no_text():
    def front(where):
        return np.tanh((where[..., 0] / 2**30 - 0.31) / 1e-6) * np.cos(where[..., 1] / 2**12)

    train, _ = interpolated(front, [30, 12], 32)
    where = np.c_[int(0.31 * 2**30) + np.arange(-3000, 3000, 50), np.arange(120) * 30]
    np.testing.assert_allclose(points.at(train, [30, 12], where), front(where), atol=1e-9)


def test_a_function_that_the_bond_cannot_hold_says_so():
    def disc(where):
        return 1.0 * (((where / 2**12 - 0.5) ** 2).sum(axis=-1) < 0.1)

    train, loss = interpolated(disc, [12, 12], 8)
    where = search.scattered([12, 12], 20_000, np.random.default_rng(5))
    error = np.linalg.norm(points.at(train, [12, 12], where) - disc(where))
    assert 0.01 < loss == pytest.approx(error / np.linalg.norm(disc(where)), rel=0.3)


def test_the_search_climbs_to_a_peak():
    def height(where):
        return np.exp(-300 * ((where / 2**20 - [0.3, 0.6, 0.9]) ** 2).sum(axis=-1))

    assert height(search.telling_points([20] * 3, [height])).max() > 0.9999
