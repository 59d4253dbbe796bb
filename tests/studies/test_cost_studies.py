"""The optimizer comparison and the shot error, against what a stepper's own costs report."""

from types import SimpleNamespace

import numpy as np
import pytest

from qiskit_qvpde import Axis, Grid, InputError, PDEProblem, VariationalTimeStepper
from qiskit_qvpde.library import RealZGRQFT, UniversalLayeredAnsatz
from qiskit_qvpde.studies import compare_optimizers, shot_error


def ring(n, equations="u_t = u_xx + u*u_x", initial="2 + sin(x)"):
    return PDEProblem(equations, Grid(x=Axis(0, 2 * np.pi, n)), initial, (0, 0.02))


def stepper(n, **settings):
    own = {"ansatz": RealZGRQFT(n, 1), "num_timesteps": 1, "scheme": "forward_euler"}
    return VariationalTimeStepper(**own | settings)


def cost(n, **settings):
    return stepper(n, **settings).costs(ring(n))["u"]


def test_every_optimizer_improves_within_the_budget():
    study = compare_optimizers(cost(3), budget=100)
    assert len(study.best) == 9
    for name, spent in study.spent.items():
        assert 0 < spent[-1] <= 100
        assert np.all(np.diff(spent) >= 0)
        assert np.all(np.diff(study.costs[name]) <= 0)
        assert study.best[name] < 0.9, name
    # The ansatz lacks the step's sin 2x, whose share of the step is the least possible cost.
    u, h = ring(3).initial["u"], 2 * np.pi / 8
    right, left = np.roll(u, -1), np.roll(u, 1)
    power = np.abs(np.fft.rfft((right - 2 * u + left) / h**2 + u * (right - left) / (2 * h))) ** 2
    for name in ("GaussNewton", "BFGS"):
        assert study.best[name] == pytest.approx(power[2] / power.sum(), rel=1e-8)
    ends = {line.get_label(): line.get_xdata()[-1] for line in study.plot().lines}
    assert ends == {name: max(spent[-1], 1) for name, spent in study.spent.items()}


def test_a_gradient_is_charged_its_circuits_and_the_budget_stops_anyone():
    calls = []

    def endless(fun, x0, jac, bounds):
        while True:
            calls.append(jac(x0))

    paper = cost(3, construction="paper")
    study = compare_optimizers(paper, {"endless": endless}, budget=50)
    price = study.gradient_circuits / study.cost_circuits
    assert study.cost_circuits <= len(paper.terms)
    assert len(calls) == 49 // price
    assert study.spent["endless"][-1] == pytest.approx(1 + len(calls) * price)


def test_gauss_newton_is_charged_what_a_run_spends():
    sampled = stepper(5, ansatz=RealZGRQFT(5, 3), shots=10**8, seed=0)
    study = compare_optimizers(sampled.costs(ring(5))["u"], "GaussNewton")
    run = sampled.evolve(ring(5))
    assert study.spent["GaussNewton"][-1] * study.cost_circuits == pytest.approx(run.usage.circuits)


def test_a_cold_fit_starts_where_its_angles_matter():
    problem = ring(2, ["chi = u_x", "u_t = chi*u"], [1, 2, 5, 3])
    chi = stepper(3, ansatz=UniversalLayeredAnsatz(2, 1)).costs(problem)["chi"]
    slopes = []

    def look(fun, x0, jac, bounds):
        slopes.append(jac(x0))
        return SimpleNamespace(x=x0)

    study = compare_optimizers(chi, {"look": look, "a": "BFGS", "b": "GaussNewton"}, budget=400)
    assert chi.initial_point[0] == 0
    assert np.abs(slopes[0][1:]).max() > 0.01
    assert max(study.best["a"], study.best["b"]) < 1e-10


def test_a_curve_depends_on_the_seed_and_not_on_its_company():
    def best(names, seed):
        return compare_optimizers(cost(3), names, budget=60, seed=seed).best["DE"]

    assert best(["PSO", "DE"], 1) == best("DE", 1) != best("DE", 2)


@pytest.mark.parametrize("construction", ["paper", "folded"])
def test_the_error_is_that_of_a_steppers_sampled_cost(construction):
    exact, problem = cost(4), ring(4)
    scale, angles = RealZGRQFT(4, 1).read_in(stepper(4).evolve(problem).values(step=-1))
    x = np.r_[scale, angles]
    sampled = cost(4, shots=10**5, construction=construction, seed=0)
    spread = sampled.measure(x).standard_error / abs(exact(x) - exact.constant)
    error = shot_error(exact, 10**5, repeats=400).errors[construction]
    assert error.item() == pytest.approx(np.sqrt(2 / np.pi) * spread, rel=0.2)


def test_the_error_falls_as_a_root_and_only_the_papers_grows_with_the_grid():
    study = shot_error([cost(5), cost(8)], [10**6, 10**8], repeats=200)
    paper, folded = study.errors["paper"], study.errors["folded"]
    for errors in (paper, folded):
        assert np.allclose(errors[:, 0] / errors[:, 1], 10, rtol=0.3)
    assert paper[1, 0] > 5 * paper[0, 0]
    assert folded[1, 0] == pytest.approx(folded[0, 0], rel=0.3)
    # The step adds 0.02 (2 cos x − sin x) to a field whose mean square is 4.5.
    assert np.allclose(study.gains, 0.02**2 * 5 / 2 / 4.5, rtol=0.02)
    curves = {line.get_label(): line.get_ydata() for line in study.plot().lines}
    assert np.array_equal(curves["folded, n = 5"], folded[0])
    assert np.array_equal(curves["paper, n = 8"], paper[1])


def test_an_ansatz_that_cannot_fold_has_no_folded_curve():
    layered = stepper(3, ansatz=UniversalLayeredAnsatz(2, 1)).costs(ring(2))["u"]
    assert list(shot_error(layered, 100, repeats=2).errors) == ["paper", "readout"]


def test_the_readout_construction_is_drawn_against_the_qubits_beside_the_others():
    study = shot_error([cost(5), cost(8)], 10**6, repeats=100)
    curves = {line.get_label(): line.get_ydata() for line in study.plot(against="qubits").lines}
    assert list(curves) == ["paper", "folded", "readout"]
    assert curves["readout"][1] < 3 * curves["readout"][0] < curves["paper"][1]


def test_mistakes_are_named():
    zero = stepper(3).costs(ring(3, initial=0))["u"]
    for message, call in {
        "must be a cost": lambda: compare_optimizers(ring(3)),
        "name is one of": lambda: compare_optimizers(cost(3), ["SnobFit"]),
        "list of names": lambda: compare_optimizers(cost(3), [print]),
        "The optimizer must be": lambda: compare_optimizers(cost(3), {"mine": 3}),
        "budget must be": lambda: compare_optimizers(cost(3), budget=0),
        "nothing to minimize": lambda: compare_optimizers(zero),
        "shots must be": lambda: shot_error(cost(3), [100, 0.5]),
        "seed must be": lambda: shot_error(cost(3), seed="a"),
        "no term to measure": lambda: shot_error(zero),
    }.items():
        with pytest.raises(InputError, match=message):
            call()
