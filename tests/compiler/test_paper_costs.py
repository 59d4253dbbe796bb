"""The generated costs against the paper's appendices, written out term by term.

Two misprints are corrected: C₄ has ε for ε², and the 2D cost gains its ⟨ψ|∂x∂y|ψ̃⟩ term.
Of the 23 nonlinear Black–Scholes terms that are printed, 20 differ for real states.
"""

import numpy as np
import pytest
from plain_numpy import shift
from qiskit.quantum_info import Pauli, Statevector

from qiskit_qvpde import Axis, Grid, PDEProblem, VariationalTimeStepper
from qiskit_qvpde.library import ZGRQFT, RealZGRQFT

RNG = np.random.default_rng(5)
ANSATZ, LENGTH, TAU = RealZGRQFT(4, 2), 3.0, 0.01
D1, D2 = 2**3 / LENGTH, 4**4 / LENGTH**2


def random_state(ansatz=ANSATZ, shape=(16,)):
    x = np.r_[RNG.uniform(0.5, 2), RNG.uniform(-3, 3, ansatz.num_parameters)]
    return x, x[0], Statevector(ansatz.assign_parameters(x[1:])).data.reshape(shape)


def first_step(equations, old, scheme, ansatz=ANSATZ, **options):
    grid = Grid(
        **{n: Axis(0, LENGTH, s.bit_length() - 1) for n, s in zip("xy", old.shape, strict=False)}
    )
    problem = PDEProblem(equations, grid, old, (0, TAU))
    return VariationalTimeStepper(ansatz, num_timesteps=1, scheme=scheme, **options).costs(problem)


def overlap(bra, ket):
    return np.vdot(bra, ket).real


def assert_matches(cost, x, value, num_tests):
    assert cost(x) - cost.constant == pytest.approx(value, rel=1e-9)
    assert sum(term.value for term in cost.term_values(x)) == pytest.approx(value, rel=1e-9)
    assert sum(not term.is_norm for term in cost.terms) <= num_tests


def test_buckmaster():
    (_, old, tilde), (x, new, psi) = random_state(), random_state()
    costs = first_step(
        "f_t = diff(f**4, x, 2) + 0.7*diff(f**3, x)", old * tilde.real, "forward_euler"
    )
    braces = (
        -old * overlap(psi, tilde)
        + 2 * D2 * old**4 * TAU * overlap(psi, tilde**4)
        - D2 * old**4 * TAU * (overlap(psi, shift(tilde**4, 1)) + overlap(psi, shift(tilde**4, -1)))
        + 0.7 * D1 * old**3 * TAU * overlap(psi, shift(tilde**3, -1) - shift(tilde**3, 1))
    )
    assert list(costs) == ["f"]
    assert_matches(costs["f"], x, new**2 + 2 * new * braces, 6)


def test_kpz():
    (_, old, tilde), (x, new, psi) = random_state(), random_state()
    costs = first_step("f_t = 0.3*f_xx + 0.8*f_x**2", old * tilde.real, "forward_euler")
    assert list(costs) == ["f_x", "f"]
    slope = overlap(psi, shift(tilde, 1) - shift(tilde, -1))
    assert_matches(costs["f_x"], x, new**2 - 2 * D1 * old * new * slope, 2)
    chi = old * D1 * (shift(tilde, 1) - shift(tilde, -1))
    braces = (
        old * (1 - 2 * 0.3 * TAU * D2) * overlap(psi, tilde)
        + old * 0.3 * TAU * D2 * overlap(psi, shift(tilde, 1) + shift(tilde, -1))
        + TAU * 0.8 * overlap(psi, chi**2)
    )
    assert_matches(costs["f"], x, new**2 - 2 * new * braces, 4)


def black_scholes_terms(psi, tilde, new, old, a, b, g):
    """C_linear, less λ̃₀², with b and g holding β and γ times their stencils' prefactors."""
    braces = (
        new * (g**2 - b**2) * overlap(psi, shift(psi, 2))
        + new * (2 * a * g - 4 * g**2) * overlap(psi, shift(psi, 1))
        - old * (b + g) * overlap(psi, shift(tilde, 1))
        + old * (b - g) * overlap(psi, shift(tilde, -1))
        + old * (2 * g - a) * overlap(psi, tilde)
    )
    return new**2 * (a**2 + 2 * b**2 + 6 * g**2 - 4 * a * g) + 2 * new * braces


@pytest.mark.parametrize("risk", [0, 0.6])
def test_black_scholes(risk):
    (_, old, tilde), (x, new, psi) = random_state(), random_state()
    volatility = f"0.02*(1 + exp(0.3*(3 - t))*{risk}**2*chi)"
    equations = ["chi = V_xx - V_x", f"V_t = 0.3*V - 0.3*V_x + {volatility}*(V_x - V_xx)"]
    costs = first_step(equations, old * tilde.real, "backward_euler")
    weights = {1: D1 - D2, -1: -D1 - D2, 0: 2 * D2}
    moved = sum(weight * shift(tilde, by) for by, weight in weights.items())
    assert_matches(costs["chi"], x, new**2 + 2 * new * old * overlap(psi, moved), 3)

    chi = -old * moved
    a, b, g = 1 - 0.3 * TAU, (0.02 - 0.3) * TAU * D1, 0.02 * TAU * D2
    epsilon = 0.02 * np.exp(0.3 * (3 - TAU)) * risk**2 * TAU
    e1, e2 = epsilon * D1, epsilon * D2

    def test(left, factor, right, bra=psi):
        return overlap(bra, shift(factor * shift(psi, right), left))

    c2 = (
        (a * e2 - a * e1 + 2 * g * e1 - 2 * g * e2) * test(0, chi, 1)
        + (a * e2 + a * e1 - 2 * g * e1 - 2 * g * e2) * test(0, chi, -1)
        + (4 * g * e2 - 2 * a * e2) * test(0, chi, 0)
        + (b * e1 - b * e2 + g * e2 - g * e1) * test(-1, chi, 1)
        + (-b * e1 - b * e2 + g * e2 + g * e1) * test(-1, chi, -1)
        + (-b * e1 + b * e2 + g * e2 - g * e1) * test(1, chi, 1)
        + (b * e1 + b * e2 + g * e2 + g * e1) * test(1, chi, -1)
        + (2 * b * e2 - 2 * g * e2) * test(-1, chi, 0)
        + (-2 * b * e2 - 2 * g * e2) * test(1, chi, 0)
    )
    c3 = (
        (e2**2 - e1**2) * test(1, chi**2, 1)
        + (e1 + e2) ** 2 / 2 * test(1, chi**2, -1)
        + (e1 - e2) ** 2 / 2 * test(-1, chi**2, 1)
        + (2 * e1 * e2 - 2 * e2**2) * test(0, chi**2, 1)
        + (-2 * e1 * e2 - 2 * e2**2) * test(0, chi**2, -1)
        + 2 * e2**2 * test(0, chi**2, 0)
    )
    c4 = sum(w * test(0, chi, by, tilde) for by, w in {1: e1 - e2, -1: -e1 - e2, 0: 2 * e2}.items())
    linear = black_scholes_terms(psi, tilde, new, old, a, b, g)
    assert_matches(
        costs["V"], x, linear + 2 * new * (new * (c2 + c3) + old * c4), 20 if risk else 5
    )


@pytest.mark.parametrize("cross", [0, 0.4])
def test_two_asset_black_scholes(cross):
    ansatz = ZGRQFT((3, 3), (1, 1))
    (_, old, tilde), (x, new, psi) = (random_state(ansatz, (8, 8)) for _ in range(2))
    equation = f"V_t = 0.3*V + 2*V_x + 3*V_y - 0.5*V_xx - 0.7*V_yy - {cross}*V_xy"
    cost = first_step(equation, old * tilde, "backward_euler", ansatz)["V"]
    d1, d2 = 4 / LENGTH, 64 / LENGTH**2
    a, bx, by = 1 - 0.3 * TAU, 2 * TAU * d1, 3 * TAU * d1
    gx, gy, c = 0.5 * TAU * d2, 0.7 * TAU * d2, cross * TAU * d1**2
    with_old = {(0, 0): 2 * gx + 2 * gy - a, (1, 0): -bx - gx, (-1, 0): bx - gx}
    with_old |= {(0, 1): -by - gy, (0, -1): by - gy}
    with_old |= {(1, 1): -c, (-1, -1): -c, (1, -1): c, (-1, 1): c}
    mixed = 2 * a * c - 4 * c * (gx + gy) - 2 * bx * by
    with_self = {
        (2, 0): gx**2 - bx**2 - 2 * c**2,
        (0, 2): gy**2 - by**2 - 2 * c**2,
        (2, 1): 2 * gx * c,
        (2, -1): -2 * gx * c,
        (1, 2): 2 * gy * c,
        (-1, 2): -2 * gy * c,
        (2, 2): c**2,
        (2, -2): c**2,
        (1, 0): 2 * a * gx - 4 * gx**2 - 4 * gx * gy,
        (0, 1): 2 * a * gy - 4 * gy**2 - 4 * gx * gy,
        (1, 1): 2 * gx * gy + mixed,
        (1, -1): 2 * gx * gy - mixed,
    }
    norm = (
        a**2
        + 6 * (gx**2 + gy**2)
        + 2 * (bx**2 + by**2)
        - 4 * a * (gx + gy)
        + 4 * c**2
        + 8 * gx * gy
    )
    braces = sum(
        scale * weight * overlap(psi, np.roll(ket, (-i, -j), (0, 1)))
        for scale, ket, weights in ((old, tilde, with_old), (new, psi, with_self))
        for (i, j), weight in weights.items()
    )
    assert_matches(cost, x, new**2 * norm + 2 * new * braces, 21 if cross else 11)


@pytest.mark.parametrize("equation", ["u_t = u_xx - u*u_x", "u_t = (1 + 2*I)*u_x + abs(u)**2"])
def test_a_costs_circuits_simulate_to_its_terms(equation):
    ansatz = ZGRQFT(2, 0)
    (_, old, tilde), (x, new, _) = (random_state(ansatz, (4,)) for _ in range(2))
    cost = first_step(equation, old * tilde, "forward_euler", ansatz)["u"]
    for term, circuit, truth in zip(cost.terms, cost.circuits(x), cost.term_values(x), strict=True):
        names = [
            term.bra,
            term.ket,
            *(name for kind, name, _ in term.operators if kind == "diagonal"),
        ]
        scales = np.prod([new if name == "u" else old for name in names])
        weight = (
            abs(term.coefficient) if isinstance(term.coefficient, complex) else term.coefficient
        )
        mean = Statevector(circuit).expectation_value(Pauli("Z"), [0]).real
        assert weight * scales * mean == pytest.approx(truth.value)
    assert cost.latex.count(r"\langle") == len(cost.terms)


@pytest.mark.parametrize(
    "options", [{}, {"shots": 10**18}, {"shots": 10**18, "construction": "paper"}]
)
def test_the_gradient_is_the_costs_slope(options):
    (_, old, tilde), (x, *_) = random_state(), random_state()
    exact, cost = (
        first_step("u_t = u_xx - u*u_x", old * tilde.real, "backward_euler", **each)["u"]
        for each in ({}, options)
    )
    slopes = [(exact(x + step) - exact(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))]
    assert cost.gradient(x) == pytest.approx(slopes, rel=1e-5, abs=1e-5)
    assert cost(x) == pytest.approx(exact(x), rel=1e-6)
