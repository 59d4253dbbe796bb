"""A run's total of shots: how it is shared, that it holds, and what `estimate` says of it."""

import dataclasses
import json
import pickle
import re

import numpy as np
import pytest
from qiskit.primitives import BackendEstimatorV2, StatevectorSampler
from qiskit_aer import AerSimulator

import qiskit_qvpde as qv
from qiskit_qvpde._devices.device import Draws
from qiskit_qvpde.library import SpectralAnsatz, UniversalLayeredAnsatz
from qiskit_qvpde.testing import IonQStandIn

RING = qv.Grid(x=qv.Axis(0, 2 * np.pi, 3))
X, H = RING.coordinates["x"], 2 * np.pi / 8
BURGERS = qv.PDEProblem("u_t = 0.3*u_xx - u*u_x", RING, "1 + sin(x)", (0, 0.3))
STEADY = qv.SteadyProblem("u - u_xx + u**2 = 2 + sin(x)", RING)
SERIES = SpectralAnsatz(3, 3)


def stepper(ansatz=SERIES, **options):
    defaults = {"num_timesteps": 3, "scheme": "forward_euler", "fit_tolerance": 1, "seed": 1}
    return qv.VariationalTimeStepper(ansatz, **defaults | options)


def burgers():
    u = 1 + np.sin(X)
    for _ in range(3):
        left, right = np.roll(u, 1), np.roll(u, -1)
        u = u + 0.1 * (0.3 * (left - 2 * u + right) / H**2 - u * (right - left) / (2 * H))
    return u


@pytest.fixture
def calls(monkeypatch):
    """The requests that reach the run's own device, with their steps. Rehearsals have another."""
    seen, sample = [], Draws._sample

    def spy(self, requests):
        seen.extend((self.step, each) for each in requests if type(self) is Draws)
        return sample(self, requests)

    monkeypatch.setattr(Draws, "_sample", spy)
    return seen


@pytest.mark.parametrize("mitigation", [None, qv.DampingMitigation(interval=2, num_points=2)])
@pytest.mark.parametrize("construction", ["pointwise", "folded", "paper", "readout"])
def test_every_construction_keeps_to_the_total(construction, mitigation, calls):
    run = stepper(total_shots=10**7, construction=construction, mitigation=mitigation)
    result = run.evolve(BURGERS)
    assert 0.85e7 < result.usage.shots == sum(sum(each.shots) for _, each in calls) <= 10**7
    assert result.error(burgers(), relative_to="change") < 0.1


@pytest.mark.parametrize(
    ("ansatz", "problem", "options"),
    [
        (UniversalLayeredAnsatz(3, 2), BURGERS, {}),
        (SERIES, BURGERS, {"scheme": "backward_euler", "construction": "folded"}),
        (SERIES, BURGERS, {"num_timesteps": None, "times": [0.02, 0.1, 0.3]}),
        (SERIES, qv.PDEProblem("u_t = 0.3*u_xx + exp(-u)", RING, "sin(x)", (0, 0.3)), {}),
        (SERIES, qv.PDEProblem("u_t = 0.3*u_xx - u*integral(u)", RING, "1+sin(x)", (0, 0.1)), {}),
    ],
    ids=["circuit", "implicit", "unequal", "analytic", "integral"],
)
def test_varied_runs_keep_to_the_total(ansatz, problem, options):
    result = stepper(ansatz, total_shots=3 * 10**6, **options).evolve(problem)
    assert 2 * 10**6 < result.usage.shots <= 3 * 10**6
    assert result.error(stepper(**options).evolve(problem), relative_to="change") < 0.1


@pytest.mark.parametrize("seed", range(2))
def test_a_search_of_unknown_length_keeps_to_the_total(seed):
    solver = qv.VariationalSolver(SERIES, total_shots=10**6, seed=seed, fit_tolerance=1)
    result = solver.solve(STEADY)
    u = result.values()
    residual = u - (np.roll(u, 1) - 2 * u + np.roll(u, -1)) / H**2 + u**2 - 2 - np.sin(X)
    assert 3 * 10**5 < result.usage.shots <= 10**6
    assert np.abs(residual).max() < 0.1


def test_shots_go_to_the_larger_term_and_the_noisier_step(calls):
    equation = "u_t = 3*exp(-8*t)*(u*u_x + 0.01*cos(x)*u_xx)"
    stepper(total_shots=10**6).evolve(qv.PDEProblem(equation, RING, "1 + sin(x)", (0, 0.3)))
    shots = [sorted(sum(each.shots) for k, each in calls if k == step) for step in (1, 2, 3)]
    assert shots[0][-1] > 10 * shots[0][0]
    # The coefficient falls by e^1.6 = 5 from the first step to the third.
    assert 3 < sum(shots[0]) / sum(shots[2]) < 7


def test_a_calibration_gains_by_the_steps_that_it_serves(calls):
    mitigation = qv.DampingMitigation(interval=4)
    stepper(total_shots=10**6, num_timesteps=5, mitigation=mitigation).evolve(BURGERS)
    known = [(k, sum(each.shots)) for k, each in calls if each.label.role == "calibration"]
    first, second = (sum(shots for k, shots in known if k == step) for step in (1, 5))
    assert 3 < first / second < 5


@pytest.mark.parametrize("is_steady", [False, True])
def test_a_resumed_run_takes_the_shots_of_an_unbroken_one(tmp_path, is_steady):
    def start(**files):
        options = {"total_shots": 10**6, "seed": 2, "fit_tolerance": 1}
        if is_steady:
            return qv.VariationalSolver(SERIES, **options).solve(STEADY, **files)
        return stepper(mitigation=qv.DampingMitigation(), **options).evolve(BURGERS, **files)

    def interrupt(step):
        if step.index == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        start(checkpoint=tmp_path / "run.npz", callback=interrupt)
    resumed, whole = start(checkpoint=tmp_path / "run.npz"), start()
    assert resumed.usage.shots == whole.usage.shots <= 10**6
    assert resumed.values() == pytest.approx(whole.values(), abs=1e-9)


class Generous(StatevectorSampler):
    """Takes half as many shots again as it is asked for, and says nothing of it."""

    def run(self, pubs, *, shots=None):
        return super().run(pubs, shots=shots * 3 // 2)


def test_shots_that_a_sampler_adds_unannounced_are_allowed_for(tmp_path):
    def interrupt(step):
        if step.index == 2:
            raise KeyboardInterrupt

    run = stepper(total_shots=3000, sampler=Generous())
    with pytest.raises(KeyboardInterrupt):
        run.evolve(BURGERS, checkpoint=tmp_path / "run.npz", callback=interrupt)
    assert 2000 < run.evolve(BURGERS, checkpoint=tmp_path / "run.npz").usage.shots <= 3000
    with pytest.warns(qv.QVPDEWarning, match="passed total_shots"):
        stepper(total_shots=3000, sampler=Generous(), num_timesteps=1).evolve(BURGERS)


def test_an_estimator_takes_the_shots_foreseen():
    problem = qv.PDEProblem("u_t = 0.3*u_xx - u_x", RING, "1 + sin(x)", (0, 0.2))
    estimator = BackendEstimatorV2(backend=AerSimulator())
    run = stepper(total_shots=20_000, estimator=estimator, num_timesteps=2)
    result = run.evolve(problem)
    assert 19_900 < result.usage.shots == run.estimate(problem).shots <= 20_000
    assert result.error(stepper(num_timesteps=2).evolve(problem), relative_to="change") < 0.2


def test_the_estimate_is_what_a_service_is_sent(tmp_path):
    with IonQStandIn(seed=1) as service:
        run = stepper(
            total_shots=30_000,
            backend=service.backend("ionq_qpu.forte-1"),
            mitigation=qv.DampingMitigation(),
            journal=tmp_path / "run.jobs",
        )
        estimate, usage = run.estimate(BURGERS), run.evolve(BURGERS).usage
    lines = (tmp_path / "run.jobs").read_text().splitlines()
    assert estimate.min_shots == estimate.shots == usage.shots <= 30_000
    assert estimate.min_circuits == estimate.circuits == usage.circuits
    assert estimate.jobs == [json.loads(line).get("event") for line in lines].count("submitted")
    assert 0 < estimate.depth <= estimate.two_qubit_gates
    assert "a sampling error of about" in str(estimate)


@pytest.mark.parametrize("count", [{"shots": 3000}, {"total_shots": 10**5}])
@pytest.mark.parametrize("construction", ["pointwise", "folded"])
def test_the_error_foreseen_is_the_error_left(construction, count):
    error = stepper(construction=construction, **count).estimate(BURGERS).error
    runs = (stepper(construction=construction, seed=k, **count).evolve(BURGERS) for k in range(8))
    found = np.sqrt(np.mean([result.error(burgers()) ** 2 for result in runs]))
    assert 1 / 1.5 < error / found < 1.5


def test_an_estimate_is_plain_data():
    estimate = stepper(shots=1000).estimate(BURGERS)
    assert pickle.loads(pickle.dumps(estimate)).error == estimate.error > 0
    assert json.loads(json.dumps(dataclasses.asdict(estimate)))["error"] == estimate.error
    assert stepper().estimate(BURGERS).error == 0


def test_depth_and_rotations_are_those_of_the_circuit_that_runs():
    def replaced(circuit):
        found = circuit.copy_empty_like()
        for angle in (0.3, np.pi / 2, np.pi, 1.0):
            found.ry(angle, 0)
        found.cx([0, 2, 1], [1, 3, 2])
        found.measure(0, 0)
        return found

    estimate = stepper(backend=AerSimulator(), transpiler=replaced).estimate(BURGERS)
    assert (estimate.two_qubit_gates, estimate.depth, estimate.rotations) == (3, 2, 2)


@pytest.mark.parametrize("mitigation", [None, qv.DampingMitigation()])
def test_too_small_a_total_is_refused_with_one_that_serves(mitigation, calls):
    with pytest.raises(qv.InputError, match="total_shots=10 is too few") as refusal:
        stepper(total_shots=10, mitigation=mitigation).evolve(BURGERS)
    assert not calls
    least = int(re.search(r"at least ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    run = stepper(total_shots=least, mitigation=mitigation, fit_tolerance=100)
    assert run.evolve(BURGERS).usage.shots <= least


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"total_shots": 1000, "shots": 10}, "not both"),
        ({"total_shots": 1000, "shot_budget": 2000}, "leave shot_budget out"),
        *(({"total_shots": bad}, "total_shots must be") for bad in (0, 1.5, "1e5", True, 1e30)),
    ],
)
def test_mistakes_are_refused(options, words):
    for kind in stepper, qv.VariationalSolver:
        with pytest.raises(qv.InputError, match=words):
            kind(**options)


def test_advice_names_a_total_that_works():
    with pytest.warns(qv.NoiseWarning, match="total_shots=") as caught:
        stepper(total_shots=500, fit_tolerance=0.01).evolve(BURGERS)
    total = int(re.search(r"total_shots=([\d_]+)", str(caught[0].message))[1])
    assert stepper(total_shots=total, fit_tolerance=0.01).evolve(BURGERS).error(burgers()) < 0.01
