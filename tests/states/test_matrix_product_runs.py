"""What surrounds a matrix-product run: results, files, warnings and the choice of ansatz."""

import logging
import re

import numpy as np
import pytest
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_algorithms.optimizers import SLSQP

import qiskit_qvpde as qv
from qiskit_qvpde import Axis, Grid, PDEProblem, VariationalTimeStepper
from qiskit_qvpde._ansatz.models import model_for
from qiskit_qvpde.library import MatrixProductAnsatz, SpectralAnsatz


def burgers(qubits, initial="1 + sin(2*pi*x)/2"):
    return PDEProblem("u_t = u_xx/20 - u*u_x", Grid(x=Axis(0, 1, qubits)), initial, (0, 0.06))


def stepper(qubits, bond, **options):
    return VariationalTimeStepper(MatrixProductAnsatz(qubits, bond), num_timesteps=3, **options)


@pytest.fixture(scope="module")
def huge():
    return stepper(30, 8).evolve(burgers(30))


def amplitude(circuit, index):
    """Simulate exactly, holding each qubit only from its first gate to its last."""
    gates = [(g.operation, [circuit.find_bit(q).index for q in g.qubits]) for g in circuit.data]
    last = {qubit: position for position, (_, qubits) in enumerate(gates) for qubit in qubits}
    held, tensor = [], np.ones(())
    for position, (gate, qubits) in enumerate(gates):
        for qubit in set(qubits) - set(held):
            held, tensor = [*held, qubit], np.multiply.outer(tensor, [1, 0])
        axes = [held.index(qubit) for qubit in reversed(qubits)]
        matrix, width = gate.to_matrix(), len(axes)
        tensor = np.tensordot(matrix.reshape((2,) * 2 * width), tensor, (range(-width, 0), axes))
        tensor = np.moveaxis(tensor, range(width), axes)
        for qubit in (qubit for qubit in qubits if last[qubit] == position):
            tensor = tensor.take(index >> qubit & 1, held.index(qubit))
            held.remove(qubit)
    return tensor * np.exp(1j * circuit.global_phase)


def test_the_circuit_prepares_the_field_to_rounding(huge):
    state, indices = huge.state(), np.random.default_rng(1).integers(2**30, size=4)
    found = [state.scale * amplitude(state.circuit, index) for index in indices]
    np.testing.assert_allclose(found, huge.interpolate(x=indices / 2**30), rtol=1e-11)


def test_the_circuit_prepares_the_field_on_aers_matrix_product_simulator(huge):
    state, indices = huge.state(), np.random.default_rng(0).integers(2**30, size=20)
    circuit = state.circuit.copy()
    circuit.save_amplitudes(indices.tolist())
    simulator = AerSimulator(method="matrix_product_state")
    amplitudes = simulator.run(circuit, shots=1).result().data()["amplitudes"]
    truth = huge.interpolate(x=indices / 2**30)
    # Aer drops Schmidt values under 1e-8 after every gate, whatever its threshold. That costs it
    # about 1e-7 of an amplitude's size, which is 3e-5 here.
    np.testing.assert_allclose(amplitudes, truth / state.scale, rtol=0, atol=1e-11)


def test_read_outs_need_no_vector(huge):
    state, x = huge.state(), (np.arange(2000) + 0.5) / 2000
    u = huge.interpolate(x=x)
    assert state.value_at(0.25).value == pytest.approx(huge.interpolate(x=0.25))
    assert state.integral().value == pytest.approx(u.mean())
    assert state.moment(1, density=True).value == pytest.approx((x * u**2).mean(), rel=1e-5)


def test_a_huge_result_is_plotted_and_stored(huge, tmp_path):
    huge.save(tmp_path / "run.npz")
    loaded = qv.PDEResult.load(tmp_path / "run.npz")
    assert loaded.interpolate(x=0.3) == huge.interpolate(x=0.3)
    x, u = loaded.plot().lines[-1].get_data()
    np.testing.assert_allclose(u, huge.interpolate(x=x), atol=1e-6)


def test_a_resumed_run_equals_an_unbroken_one(huge, tmp_path):
    def stop(step):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        stepper(30, 8).evolve(burgers(30), checkpoint=tmp_path / "run.npz", callback=stop)
    resumed = stepper(30, 8).evolve(burgers(30), checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(resumed.state().angles, huge.state().angles)


def test_a_state_starts_another_run_unrefitted(huge):
    problem = PDEProblem("u_t = -u", huge.problem.grid, huge.state(), (0, 1))
    result = stepper(30, 8).evolve(problem)
    np.testing.assert_array_equal(result.state(step=0).angles, huge.state().angles)


def test_a_complex_circuit_keeps_the_phase():
    problem = PDEProblem("u_t = I*u_xx/50", Grid(x=Axis(0, 1, 5)), "exp(2*I*pi*x) + 1", (0, 0.1))
    ansatz = MatrixProductAnsatz(5, 2, complex_valued=True)
    result = VariationalTimeStepper(ansatz, num_timesteps=3).evolve(problem)
    state = result.state()
    np.testing.assert_allclose(state.scale * Statevector(state.circuit).data, result.values()[-1])
    with pytest.raises(qv.InputError, match=r"MatrixProductAnsatz\(..., complex_valued=True\)"):
        stepper(5, 2).evolve(problem)


@pytest.mark.parametrize(
    ("equation", "initial"),
    [("u_t = u_xx/100 - u*u_x", "sin(2*pi*x)"), ("u_t = -u", "sin(300*x**2)")],
)
def test_a_bond_that_is_too_small_warns_and_the_one_it_names_will_do(equation, initial):
    problem = PDEProblem(equation, Grid(x=Axis(0, 1, 10)), initial, (0, 0.3))
    with pytest.warns(qv.FitWarning, match="bond_dimension=") as caught:
        stepper(10, 2).evolve(problem)
    bond = int(re.search(r"bond_dimension=(\d+)", str(caught[0].message))[1])
    truth = qv.solve_classically(problem, num_timesteps=3)
    assert stepper(10, bond).evolve(problem).error(truth) < 0.02


def test_an_explicit_scheme_on_a_fine_grid_warns():
    with pytest.raises(qv.StabilityWarning, match="shortest waves"):
        stepper(24, 4, scheme="rk4").evolve(burgers(24))


def test_data_that_no_series_holds_chooses_a_matrix_product(caplog):
    problem = PDEProblem("u_t = u_xx", Grid(x=Axis(-1, 1, 30)), "sign(x - 0.1)", (0, 1e-10))
    with caplog.at_level(logging.INFO, "qiskit_qvpde"):
        result = VariationalTimeStepper(num_timesteps=1).evolve(problem)
    assert "Chose MatrixProductAnsatz(30, 16) for u, since no series holds" in caplog.text
    assert result.interpolate(x=0.1 + 1e-5) == pytest.approx(1 - np.exp(-1), abs=1e-4)
    smooth = VariationalTimeStepper(num_timesteps=3).evolve(burgers(30))
    assert isinstance(smooth.ansatz["u"], SpectralAnsatz)


@pytest.mark.parametrize("scheme", ["forward_euler", "backward_euler"])
def test_it_mixes_with_a_series_where_the_grid_fits(scheme):
    def problem(qubits):
        equations = ["u_t = u_xx/50 + v", "v_t = v_xx/50 - u"]
        initial = {"u": "sin(2*pi*x)", "v": "1"}
        return PDEProblem(equations, Grid(x=Axis(0, 1, qubits)), initial, (0, 0.1))

    def mixed(qubits):
        ansatz = {"u": MatrixProductAnsatz(qubits, 4), "v": SpectralAnsatz(qubits, 2)}
        return VariationalTimeStepper(ansatz, num_timesteps=3, scheme=scheme)

    truth = qv.solve_classically(problem(4), num_timesteps=3, scheme=scheme)
    assert mixed(4).evolve(problem(4)).error(truth, "u") < 1e-6
    with pytest.raises(qv.InputError, match="Give every field a MatrixProductAnsatz"):
        mixed(40).evolve(problem(40))


def test_another_optimizer_trains_the_angles(tmp_path):
    stepper(3, 2, optimizer=SLSQP()).evolve(burgers(3)).save(tmp_path / "run.npz")
    truth = qv.solve_classically(burgers(3), num_timesteps=3)
    assert qv.PDEResult.load(tmp_path / "run.npz").error(truth) < 1e-3
    assert len(stepper(3, 2).costs(burgers(3))["u"].initial_point) == 8


@pytest.mark.parametrize("is_complex", [False, True])
def test_each_direction_of_a_frame_is_a_state_of_the_same_circuit(is_complex):
    ansatz, rng = MatrixProductAnsatz(5, 2, complex_valued=is_complex), np.random.default_rng(0)
    model = model_for(ansatz, (32,))
    x = model.from_angles(rng.normal(size=1 + ansatz.num_parameters))
    frame = model.frame(x)
    circuits = map(model.skeleton.circuit, frame.states.angles())
    rows = np.array([Statevector(circuit).data for circuit in circuits])
    np.testing.assert_allclose((rows.conj() @ rows.T).real, np.eye(len(rows)), atol=1e-12)
    assert len(rows) == 1 + ansatz.num_parameters
    np.testing.assert_allclose(frame.own @ rows, model.vector(x), atol=1e-12)
    step, change = 1e-7 * rng.normal(size=len(rows)), 1e-7 * rng.normal(size=model.size)
    for moved, along in [(frame.moved(step), step), (x + change, change @ frame.by_parameter())]:
        np.testing.assert_allclose(model.vector(moved) - model.vector(x), along @ rows, atol=1e-10)


@pytest.mark.parametrize(
    ("shape", "kind"), [("sign", MatrixProductAnsatz), ("sin", SpectralAnsatz)]
)
def test_the_choice_in_many_dimensions_follows_the_data(shape, kind):
    grid = Grid(**dict.fromkeys("wxyz", Axis(-np.pi, np.pi, 8)))
    problem = PDEProblem("u_t = -u", grid, f"{shape}(w)*cos(x)*cos(y + z)", (0, 1))
    assert isinstance(VariationalTimeStepper(num_timesteps=1).evolve(problem).ansatz["u"], kind)
