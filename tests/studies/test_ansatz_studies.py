"""Expressibility and gradient variance, against closed forms."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qiskit_qvpde import Axis, Dirichlet, Grid, InputError, PDEProblem, VariationalTimeStepper
from qiskit_qvpde.library import RealZGRQFT, SpectralAnsatz, UniversalLayeredAnsatz
from qiskit_qvpde.studies import expressibility, gradient_variance


def ring(n, initial="exp(sin(x))", equations=("chi = u_x", "u_t = chi")):
    return PDEProblem(equations, Grid(x=Axis(0, 2 * np.pi, n)), initial, (0, 0.1))


def cost(problem, name="u", **settings):
    return VariationalTimeStepper(num_timesteps=1, **settings).costs(problem)[name]


def one_rotation():
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("a"), 0)
    return circuit


@given(st.integers(0, 1000), st.sampled_from(["u", "chi"]))
def test_a_fourier_ansatz_misses_the_tail_of_the_spectrum(seed, field):
    values = np.random.default_rng(seed).normal(size=32)
    study = expressibility(ring(5, values), [RealZGRQFT(5, m) for m in (1, 2, 3)], field)
    target = values if field == "u" else np.roll(values, -1) - np.roll(values, 1)
    power, k = np.abs(np.fft.fft(target)) ** 2, np.abs(np.fft.fftfreq(32, 1 / 32))
    assert np.allclose(study.errors**2, [power[k >= 2**m].sum() / power.sum() for m in (1, 2, 3)])
    assert list(study.num_parameters) == [2, 6, 14]


def test_each_ansatz_meets_its_own_grid_and_gets_its_curve():
    ansatze = [RealZGRQFT(4, 2), UniversalLayeredAnsatz(2, 1), RealZGRQFT(4, 1)]
    study = expressibility([ring(2), ring(4)], ansatze)
    assert study.errors[1] < 1e-8
    _, ax = plt.subplots()
    assert study.plot(ax) is ax
    curves = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
    assert curves == {
        "RealZGRQFT, n = 4": [[2, study.errors[2]], [6, study.errors[0]]],
        "UniversalLayeredAnsatz, n = 2": [[6, study.errors[1]]],
    }


def test_boundary_values_are_lifted_as_in_a_run():
    grid = Grid(x=Axis(0, 1, 5, (Dirichlet(1), Dirichlet(3))))
    problem = PDEProblem("u_t = u_xx", grid, "1 + 2*x + sin(pi*x)", (0, 1))
    assert expressibility(problem, SpectralAnsatz(5, 1, "sine")).errors[0] < 1e-10


def test_one_rotation_has_the_variance_of_a_sine():
    # C = 2λ²(1 − cos(θ/2 − φ)), whose mean is 2λ² and whose slope has variance λ⁴/2.
    still = cost(ring(1, [3, 4], "u_t = 0"))
    study = gradient_variance(still, one_rotation(), samples=1500)
    assert study.variances[0] == pytest.approx(1 / 8, rel=0.12)
    assert (study.families, study.depths) == (("circuit",), ("no. 1",))


def test_the_layered_ansatz_has_a_plateau_and_the_fourier_one_has_none():
    sizes = (4, 7)
    costs = [cost(ring(n), scheme="forward_euler") for n in sizes]
    ansatze = [UniversalLayeredAnsatz(n, 3) for n in sizes] + [RealZGRQFT(n, 2) for n in sizes]
    study = gradient_variance(costs, ansatze, samples=150)
    # A tangent of length ½ in a random direction has mean square 1/(4N) along the target.
    assert np.allclose(study.variances[:2], [1 / (4 * 2**n) for n in sizes], rtol=0.3, atol=0)
    assert study.variances[3] == pytest.approx(study.variances[2], rel=0.4)
    labels = [line.get_label() for line in study.plot().lines]
    assert labels == ["UniversalLayeredAnsatz, reps=3", "RealZGRQFT, m=2"]


def test_mistakes_are_named():
    ansatz = RealZGRQFT(3, 1)
    pair = ring(3, {"u": "sin(x)", "v": 0}, ["u_t = v", "v_t = u_xx"])
    for message, call in {
        "suits 0 of the grids": lambda: expressibility(ring(4), ansatz),
        "suits 2 of the grids": lambda: expressibility([ring(3), ring(3)], ansatz),
        "must be a circuit": lambda: expressibility(ring(3), []),
        "must be a PDEProblem": lambda: expressibility("kpz", ansatz),
        "Name one of the fields u, v": lambda: expressibility(pair, ansatz),
        "v is zero": lambda: expressibility(pair, ansatz, "v"),
        "must be a cost": lambda: gradient_variance(ring(3), ansatz),
        "has none": lambda: gradient_variance(cost(ring(3)), QuantumCircuit(3)),
        "samples must be": lambda: gradient_variance(cost(ring(3)), ansatz, samples=1),
    }.items():
        with pytest.raises(InputError, match=message):
            call()
    (*_, joint) = VariationalTimeStepper(num_timesteps=1, joint_weight=1).costs(ring(3)).values()
    with pytest.raises(InputError, match="together"):
        gradient_variance(joint, ansatz)
