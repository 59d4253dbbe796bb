"""What the loop allows between two steps: another length, a larger ansatz, and any check."""

import numpy as np
import pytest

from qiskit_qvpde import Axis, Dirichlet, Grid, PDEProblem, PDEResult
from qiskit_qvpde._ansatz.models import model_for
from qiskit_qvpde._diagnostics.check import Check, Checks
from qiskit_qvpde._engines.choice import Engines
from qiskit_qvpde._engines.preparation import classical_workspace, variational_workspace
from qiskit_qvpde._results.log import RunLog
from qiskit_qvpde._results.result import record_of
from qiskit_qvpde._results.storage import read, write
from qiskit_qvpde._settings import Settings
from qiskit_qvpde._solvers.check_lists import evolution_checks
from qiskit_qvpde._solvers.loop import run
from qiskit_qvpde._solvers.time_steps import TimeSteps
from qiskit_qvpde.library import ZGRQFT, MatrixProductAnsatz, RealZGRQFT, SpectralAnsatz

SIZE = 32
X = 2 * np.pi * np.arange(SIZE) / SIZE
BURGERS = PDEProblem("u_t = 0.3*u_xx - u*u_x", Grid(x=Axis(0, 2 * np.pi, 5)), "sin(x)", (0, 0.4))


def policy_for(problem, *more_checks, **options):
    settings = Settings(**{"scheme": "forward_euler", "fit_tolerance": 1} | options)
    build = classical_workspace if settings.is_classical else variational_workspace
    engines = Engines(workspace := build(problem, settings))
    log = RunLog(workspace)
    own = [] if settings.is_classical else [evolution_checks(engines, log)]
    return TimeSteps(engines, log, Checks(*own, *more_checks))


def burgers_step(u, tau, highest=SIZE):
    ahead, behind = np.roll(u, -1), np.roll(u, 1)
    u = u + tau * (0.3 * (ahead - 2 * u + behind) / X[1] ** 2 - u * (ahead - behind) / (2 * X[1]))
    return np.fft.irfft(np.fft.rfft(u) * (np.arange(SIZE // 2 + 1) <= highest))


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({}, 1e-12),
        ({"is_classical": True}, 1e-12),
        ({"ansatz": MatrixProductAnsatz(3, 2)}, 1e-8),
        ({"shots": 10**12, "seed": 0}, 1e-4),
        ({"shots": 10**12, "seed": 0, "construction": "readout"}, 1e-4),
    ],
)
def test_each_step_may_have_a_length_of_its_own(options, tolerance):
    walls = Dirichlet("t"), Dirichlet(0)
    problem = PDEProblem("u_t = u_xx/9 + t*x", Grid(x=Axis(0, 1, 3, walls)), "sin(pi*x)", (0, 1))
    policy = policy_for(problem, num_timesteps=3, scheme="backward_euler", **options)
    policy.times, policy.lengths = [0.0, 0.1, 0.4, 1.0], [0.1, 0.3, 0.6]
    run(policy)
    x = problem.grid.coordinates["x"]
    second = 64 * (np.eye(8, k=1) + np.eye(8, k=-1) - np.diag([3, 2, 2, 2, 2, 2, 2, 3]))
    u = np.sin(np.pi * x)
    for t, tau in zip(policy.times[1:], policy.lengths, strict=True):
        source = t * x + np.eye(8)[0] * 2 * t * 64 / 9
        u = np.linalg.solve(np.eye(8) - tau * second / 9, u + tau * source)
    is_classical = "is_classical" in options
    found = policy.log.levels()[-1]["u"] if is_classical else policy.log.evolution().values()[-1]
    assert found == pytest.approx(u, abs=tolerance)


def growing(policy, larger, at=4):
    def after_step(index):
        if index == at:
            policy.resize({"u": model_for(larger, (SIZE,))})

    return after_step


@pytest.mark.parametrize(
    ("small", "larger", "highest", "options"),
    [
        (RealZGRQFT(5, 1), RealZGRQFT(5, 3), 7, {}),
        (RealZGRQFT(5, 1), RealZGRQFT(5, 3), 7, {"shots": 10**14, "seed": 0}),
        (ZGRQFT(5, 1), ZGRQFT(5, 4), SIZE, {}),
    ],
)
def test_a_series_may_gain_modes_between_steps(small, larger, highest, options):
    policy = policy_for(BURGERS, ansatz=small, num_timesteps=8, **options)
    run(policy, growing(policy, larger, at=0 if isinstance(small, ZGRQFT) else 4))
    held, truth = [np.sin(X)], np.sin(X)
    for step in range(8):
        is_small = step < 4 and not isinstance(small, ZGRQFT)
        held.append(burgers_step(held[-1], 0.05, 1 if is_small else highest))
        truth = burgers_step(truth, 0.05)
    result = policy.log.evolution()
    assert result.values() == pytest.approx(np.array(held), abs=1e-5)
    # What the small ansatz missed stays in the estimate.
    assert result.error_estimate() == pytest.approx(result.error(truth), rel=0.2, abs=1e-9)


def test_a_run_that_has_grown_is_saved_and_resumed(tmp_path):
    options = {"ansatz": MatrixProductAnsatz(5, 2), "num_timesteps": 8}
    whole, resumed = (policy_for(BURGERS, **options) for _ in range(2))
    grow, path = growing(whole, MatrixProductAnsatz(5, 4)), tmp_path / "run.npz"

    def after_step(index):
        grow(index)
        if index == 4:
            write(path, record_of(whole.log.evolution(), {"memory": whole.memory()}))

    run(whole, after_step)
    record = read(path)
    resumed.resume(record.checkpoint["memory"], record)
    run(resumed)
    u = PDEResult.load(path).values()[-1]
    for _ in range(4):
        u = burgers_step(u, 0.05)
    for policy in (whole, resumed):
        assert policy.log.evolution().values()[-1] == pytest.approx(u, abs=1e-9)
    assert resumed.log.evolution().error_estimate() == pytest.approx(
        whole.log.evolution().error_estimate()
    )


def test_an_ansatz_that_would_lose_a_state_is_refused():
    policy = policy_for(BURGERS, ansatz=SpectralAnsatz(5, 3), num_timesteps=8)
    with pytest.raises(ValueError, match="does not hold every state"):
        run(policy, growing(policy, SpectralAnsatz(5, 2)))


def test_a_check_sees_each_fit_and_each_step_in_order():
    class Listener(Check):
        def start(self, report):
            events.append("start")

        def see(self, report):
            events.append(report.fit.name)

        def step(self, report):
            events.append(report.time)

        def finish(self):
            events.append("finish")

    events, grid = [], Grid(x=Axis(0, 2 * np.pi, 3))
    problem = PDEProblem(["w = u_xx", "u_t = w/9"], grid, "sin(x)", (0, 1))
    run(policy_for(problem, Listener(), num_timesteps=2))
    assert events == ["start", "w", "u", 0.5, "w", "u", 1.0, "w", "finish"]
