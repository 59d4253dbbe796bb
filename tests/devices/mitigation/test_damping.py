"""Mitigation inside a run: every circuit shape, the schedule, the accounts and the error bars."""

import json
import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import StatevectorEstimator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Pauli, Statevector

from qiskit_qvpde import (
    Axis,
    BackendError,
    DampingMitigation,
    Dirichlet,
    Grid,
    InputError,
    Neumann,
    PDEProblem,
    VariationalTimeStepper,
)
from qiskit_qvpde._devices.device import BaseDevice, totals
from qiskit_qvpde._devices.mitigation.calibration import FreeTest
from qiskit_qvpde._devices.mitigation.damping import Mitigated
from qiskit_qvpde._engines.preparation import variational_workspace
from qiskit_qvpde._overlaps.operators import Adder
from qiskit_qvpde._overlaps.overlap import Overlap
from qiskit_qvpde._overlaps.templates import TreeTemplate
from qiskit_qvpde._solvers.forecast import Forecast
from qiskit_qvpde.library import ZGRQFT, RealZGRQFT, SpectralAnsatz, UniversalLayeredAnsatz


class Damped(BaseDevice):
    """Reads factor·value + offset, and keeps what it is asked."""

    def __init__(self, shots, factor=0.6, offset=0.05, seed=0):
        super().__init__(shots, seed)
        self.factor, self.offset, self.calls = factor, offset, []

    def _run(self, overlaps, shots):
        self.calls.append(overlaps)
        exact = (overlap.means() for overlap in overlaps)
        readings = [np.resize(self.factor, len(means)) * means + self.offset for means in exact]
        if shots is None:
            return [(means, 0 * means) for means in readings]
        draws = (1 - 2 * self.rng.binomial(shots, (1 - means) / 2) / shots for means in readings)
        return [(means, (1 - means**2) / shots) for means in draws]


def shifted(bra=(1, 2, 3, 4), ket=(3, 1, 2, 2)):
    tree = TreeTemplate(2, True)
    bra, ket = (tree.load(np.array(values, float)) for values in (bra, ket))
    return Overlap((2,), bra, (Adder(0),), ket, np.array([2.0 + 0j]))


SHIFTED = np.dot([1, 2, 3, 4], [1, 2, 2, 3]) / math.sqrt(30 * 18)


def line(num_qubits, boundary="periodic"):
    return Grid(x=Axis(0, 2 * np.pi, num_qubits, boundary))


def problem_on(grid, equation="u_t = 0.3*u_xx - u*u_x", initial="1 + 0.5*sin(x)"):
    return PDEProblem(equation, grid, initial=initial, t_span=(0, 1))


WALLS = line(2, (Neumann(1), Dirichlet(1)))
PLANE = Grid(x=Axis(0, 1, 2), y=Axis(0, 1, 1, Dirichlet(0)))
CASES = {
    "fourier": (line(3), "u_t = u_xx - u*u_x", RealZGRQFT(3, 1)),
    "constant": (line(2), "u_t = -u**2", RealZGRQFT(2, 0)),
    "walls": (WALLS, "u_t = u_xx + x*u_x", None),
    "mirror": (line(2, "mirror"), "u_t = u_x**2", RealZGRQFT(3, 1)),
    "complex": (line(2), "u_t = I*u_xx + I*abs(u)**2*u", ZGRQFT(2, 1)),
    "plane": (PLANE, "u_t = u_yy - u*u_x", None),
    "layered": (line(2, Dirichlet(0)), "u_t = u_xx - u**2", UniversalLayeredAnsatz(2, 1)),
    "own": (line(2), "u_t = I*u_x + conj(u)*u", efficient_su2(2, reps=1)),
}


def shapes_of(case, construction):
    grid, equation, ansatz = CASES[case]
    shapes = {}
    for optimizer in (None, "DE"):
        stepper = VariationalTimeStepper(
            ansatz, num_timesteps=2, shots=1, construction=construction, optimizer=optimizer
        )
        workspace = variational_workspace(problem_on(grid, equation), stepper._settings)
        shapes |= Forecast(workspace).shapes
    return list(shapes.values())


@pytest.mark.parametrize(
    ("case", "construction"),
    [(case, "paper") for case in CASES] + [(case, "folded") for case in list(CASES)[:-2]],
)
def test_every_shape_has_known_values_far_from_zero(case, construction):
    overlaps, device = shapes_of(case, construction), Damped(None)
    outcomes = Mitigated(device, DampingMitigation(num_points=1), {}).measure(overlaps)
    for overlap, (means, _) in zip(overlaps, outcomes, strict=True):
        np.testing.assert_allclose(means, overlap.means(), atol=1e-9)

    calibrations = device.calls[0][len(overlaps) : 2 * len(overlaps)]
    pairs = list(zip(overlaps, calibrations, strict=True))
    for overlap, points in pairs:
        assert (points.key, points.width) == (overlap.key, overlap.width)
        assert points.means().min() > (0.5 if construction == "folded" else 0.1)
    # The known value is what the run's own circuit gives at the calibration's angles.
    for overlap, points in pairs[:: 1 + len(pairs) // 5]:
        circuit, parameters = overlap.circuit()
        bound = circuit.assign_parameters(dict(zip(parameters, points.angles()[0], strict=True)))
        simulated = Statevector(bound).expectation_value(Pauli("Z"), [0]).real
        assert simulated == pytest.approx(points.means()[0], abs=1e-9)


@pytest.mark.parametrize(("case", "construction"), [("walls", "folded"), ("own", "paper")])
def test_the_climb_follows_the_true_gradient(case, construction):
    rng = np.random.default_rng(0)
    for overlap in shapes_of(case, construction):
        shape = FreeTest.of(overlap)
        angles, way = rng.normal(size=(2, len(shape.parameters)))
        above, below = (abs(shape.amplitude(angles + h * way)[0]) ** 2 for h in (1e-6, -1e-6))
        assert shape.amplitude(angles)[1] @ way == pytest.approx((above - below) / 2e-6, abs=1e-7)


def test_calibration_ignores_the_states_and_is_generic():
    one, other = (
        FreeTest.of(o).calibration(4) for o in (shifted(), shifted((0, 1, 0, 5), [1] * 4))
    )
    np.testing.assert_array_equal(one.angles(), other.angles())
    assert np.abs(np.sin(4 * one.rows)).min() > 1e-4
    assert len(np.unique(one.rows, axis=0)) == 4


def test_standard_errors_match_the_spread_and_include_the_calibration():
    settings, device = DampingMitigation(num_points=1, interval=1), Damped(4000)
    meter, outcomes = Mitigated(device, settings, {}), []
    for meter.step in range(1, 401):
        outcomes += meter.measure([shifted()])
    values, variances = np.array(outcomes)[..., 0].T
    assert values.mean() == pytest.approx(SHIFTED, abs=0.01)
    assert values.var() == pytest.approx(variances.mean(), rel=0.2)
    assert variances.mean() > 1.5 * (1 - (0.6 * SHIFTED) ** 2) / 4000 / 0.6**2


def test_recalibration_follows_a_drift_on_schedule_in_one_call():
    device, memory = Damped(None), {}
    meter, values = Mitigated(device, DampingMitigation(interval=2), memory), []
    for step in range(5):
        meter.step, device.factor = step, 0.6 if step < 2 else 0.3
        values.append(meter.measure([shifted(), shifted()])[0][0][0])
    np.testing.assert_allclose(values, SHIFTED * np.array([1, 1, 0.5, 1, 1]))
    assert [len(call) for call in device.calls] == [6, 4, 4, 6, 4]
    assert json.loads(json.dumps(memory)) == memory


@pytest.mark.parametrize(
    ("device", "message"),
    [
        (Damped(10**6, factor=0.05), r"factor of 0\.05\d ± .*below min_factor=0\.1"),
        (Damped(None, factor=-0.5), "below min_factor"),
        (Damped(10, factor=0.3), "too uncertain.*Raise shots"),
        (Damped(None, factor=np.resize([1, 0.02], 8)), "damps its states unequally"),
    ],
)
def test_an_untrustworthy_factor_stops_the_run(device, message):
    memory = {}
    with pytest.raises(BackendError, match=message):
        Mitigated(device, DampingMitigation(), memory).measure([shifted()])
    assert not memory


def test_a_zero_weight_is_flipped_too():
    overlap = replace(shifted(), weights=np.zeros(1, complex))
    ((means, _),) = Mitigated(Damped(None), DampingMitigation(), {}).measure([overlap])
    assert means[0] == pytest.approx(SHIFTED)


def stepper_with(num_timesteps=5, **options):
    return VariationalTimeStepper(
        SpectralAnsatz(2, 2), num_timesteps=num_timesteps, scheme="forward_euler", **options
    )


@pytest.mark.parametrize("equation", ["u_t = 0.3*u_xx - u*u_x", ["w = u_x", "u_t = w**2"]])
@pytest.mark.parametrize(("interval", "shots"), [(1, 10_000), (2, 10_001), (None, 10_000)])
def test_the_estimate_is_the_usage(equation, interval, shots):
    problem, mitigation = problem_on(line(2), equation), DampingMitigation(interval=interval)
    stepper = stepper_with(shots=shots, seed=0, mitigation=replace(mitigation, num_points=2))
    estimate, usage = stepper.estimate(problem), stepper.evolve(problem).usage
    assert (estimate.circuits, estimate.shots) == (usage.circuits, usage.shots)
    assert usage.shots == usage.circuits * math.ceil(shots / 2)


def test_costs_of_unused_and_unbounded_shapes():
    def cost(usage, shots):
        device = Mitigated(Damped(shots), DampingMitigation(interval=2, num_points=3), {})
        schedule = [
            (steps, [(Counter({(key, None): 1}), times) for key, times in rows.items()])
            for steps, rows in usage
        ]
        return totals(device, device.forecast(schedule))

    usage = [(range(1), Counter(a=0)), (range(1, 2), Counter(b=4)), (range(2, 6), Counter(b=1))]
    assert cost(usage, 100) == (2 * (8 + 3 * 3), 100 * (8 + 3 * 3))
    assert cost([(range(2, 2), Counter(a=math.inf))], 100) == (0, 0)
    assert cost([(range(2), Counter(a=math.inf))], None) == (math.inf, 0)


def test_an_exact_estimator_is_left_exact():
    problem, mitigation = problem_on(line(2)), DampingMitigation(num_points=2)
    result = stepper_with(2, estimator=StatevectorEstimator(), mitigation=mitigation).evolve(
        problem
    )
    np.testing.assert_allclose(result.values(), stepper_with(2).evolve(problem).values(), atol=1e-9)


@pytest.mark.parametrize("last", [1, 2])
def test_a_resumed_run_keeps_its_calibration(tmp_path, last):
    problem, path = problem_on(line(2)), tmp_path / "run.npz"
    stepper = stepper_with(shots=10_000, seed=3, mitigation=DampingMitigation(interval=2))

    def stop(step):
        if step.index == last:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        stepper.evolve(problem, callback=stop, checkpoint=path)
    resumed, unbroken = stepper.evolve(problem, checkpoint=path), stepper.evolve(problem)
    np.testing.assert_array_equal(resumed.values(), unbroken.values())
    assert resumed.usage == unbroken.usage


@pytest.mark.filterwarnings("ignore:Unmitigated gate noise")
def test_a_backend_with_a_coupling_map():
    chain = [pair for i in range(3) for pair in ([i, i + 1], [i + 1, i])]
    backend = GenericBackendV2(4, coupling_map=chain, seed=1)
    problem = problem_on(line(2), "u_t = 0.3*u_xx - u_x", "sin(x)")
    exact = stepper_with().evolve(problem).values(step=-1)
    raw, mitigated = (
        stepper_with(backend=backend, shots=40_000, seed=1, mitigation=each).evolve(problem)
        for each in (None, DampingMitigation(num_points=4))
    )
    errors = [np.linalg.norm(r.values(step=-1) - exact) for r in (raw, mitigated)]
    assert errors[1] < min(0.02 * np.linalg.norm(exact), errors[0] / 2)


@pytest.mark.parametrize(
    "options",
    [
        *({"interval": value} for value in (0, 1.5, True, "5")),
        *({"num_points": value} for value in (0, None)),
        *({"min_factor": value} for value in (0, 1, math.nan, "0.1", None)),
    ],
)
def test_bad_settings(options):
    with pytest.raises(InputError, match=next(iter(options))):
        DampingMitigation(**options)


def test_settings_are_json_data():
    settings = DampingMitigation(interval=np.int64(3), num_points=4.0, min_factor=np.float32(0.5))
    assert json.dumps(vars(settings)) == '{"interval": 3, "num_points": 4, "min_factor": 0.5}'
