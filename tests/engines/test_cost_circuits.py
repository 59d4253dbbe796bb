"""`cost.circuits()` in a construction that is asked for by name."""

import numpy as np
import pytest
from plain_numpy import first, second
from qiskit.quantum_info import Statevector

from qiskit_qvpde import Axis, Grid, PDEProblem, VariationalTimeStepper
from qiskit_qvpde.library import HadamardTest, RealZGRQFT

H, TAU = 2 * np.pi / 8, 0.1
U = np.sin(H * np.arange(8))


def cost_in(construction):
    problem = PDEProblem("u_t = u_xx - u*u_x", Grid(x=Axis(0, 2 * np.pi, 3)), "sin(x)", (0, TAU))
    options = {"num_timesteps": 1, "scheme": "forward_euler", "shots": 100, "seed": 1}
    stepper = VariationalTimeStepper(RealZGRQFT(3, 1), construction=construction, **options)
    return stepper.costs(problem)["u"]


def fringes(circuit):
    chances = Statevector(circuit).probabilities().reshape(-1, 2)
    return chances[:, 0] - chances[:, 1]


def unit(values):
    return values / np.linalg.norm(values)


def test_pointwise_circuits_show_each_term_at_every_point():
    found = [fringes(circuit) for circuit in cost_in("pointwise").circuits()]
    linear, product = unit(second(U, H)) / 8**0.5, unit(U) * unit(first(U, H))
    assert len(found) == 2
    for term in (linear, product):
        assert any(np.allclose(abs(each @ unit(term)), np.linalg.norm(term)) for each in found)


def test_readout_circuits_read_the_state_even_after_the_cost_has_been_called():
    cost = cost_in("readout")
    cost(cost.initial_point)
    circuits = cost.circuits()
    assert circuits
    for circuit in circuits:
        assert fringes(circuit) == pytest.approx(unit(U) / 8**0.5, abs=1e-6)


def test_folded_circuits_overlap_the_change_with_each_term():
    cost = cost_in("folded")
    assert cost.circuits()
    # A larger scale changes u along itself: fully with u_xx, and not at all with u·u_x.
    x = cost.initial_point * np.r_[1.1, np.ones(len(cost.initial_point) - 1)]
    means = sorted(abs(fringes(circuit).sum()) for circuit in cost.circuits(x))
    assert means == pytest.approx([0, 1], abs=1e-6)


@pytest.mark.parametrize("construction", [None, "paper"])
def test_otherwise_there_is_one_hadamard_test_a_term(construction):
    cost = cost_in(construction)
    assert [type(each) for each in cost.circuits()] == [HadamardTest] * len(cost.terms)
