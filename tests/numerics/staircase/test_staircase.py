"""Cores to angles and back, against dense arithmetic and simulated circuits."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator

from qiskit_qvpde import InputError
from qiskit_qvpde._numerics.staircase.staircase import Staircase

both_kinds = pytest.mark.parametrize("is_real", [True, False])


def random_cores(bonds, is_real, rng, batch=()):
    def draw(shape):
        return rng.normal(size=shape) + (0 if is_real else 1j * rng.normal(size=shape))

    return [draw((*batch, left, 2, right)) for left, right in pairwise(bonds)]


def dense(cores):
    values = np.ones(1)
    for core in cores:
        values = np.tensordot(values, core, 1)
    return values.ravel()


def amplitude(cores, point):
    digits = map(int, f"{point:0{len(cores)}b}")
    return np.linalg.multi_dot([core[:, k] for core, k in zip(cores, digits, strict=True)]).item()


def distance(first, second):
    """The norm of a difference of states, by QR, so that nothing is squared."""
    rest = np.array([[1.0, -1.0]])
    for a, b in zip(first, second, strict=True):
        parts = np.tensordot(rest[:, : len(a)], a, 1), np.tensordot(rest[:, len(a) :], b, 1)
        rest = np.linalg.qr(np.concatenate(parts, -1).reshape(2 * len(rest), -1), mode="r")
    return np.linalg.norm(rest.sum(axis=1))


@st.composite
def staircases(draw):
    bond = draw(st.sampled_from([1, 2, 4, 8]))
    return Staircase((draw(st.integers(1, 8)),), bond, draw(st.booleans()))


@settings(max_examples=150)
@given(staircases(), st.sampled_from(["full", "thin", "sparse", "graded"]), st.integers(0, 10**6))
def test_the_circuit_prepares_any_cores_with_their_phase(staircase, kind, seed):
    rng = np.random.default_rng(seed)
    bonds = [rng.integers(1, most + 1) if kind == "thin" else most for most in staircase.bonds]
    cores = random_cores(bonds, staircase.is_real, rng)
    if kind == "sparse":
        cores = [np.round(0.6 * core) for core in cores]
    if kind == "graded":
        cores = [core * 10.0 ** rng.integers(-12, 1, core.shape) for core in cores]
    scale, angles = staircase.angles(cores)
    expected, state = dense(cores), Statevector(staircase.circuit(angles)).data
    assert scale == pytest.approx(np.linalg.norm(expected), rel=1e-11, abs=1e-12)
    size = np.linalg.norm(dense([abs(core) for core in cores])) or 1
    assert np.linalg.norm(scale * state - expected) <= 1e-12 * size


@given(staircases(), st.integers(0, 10**6))
def test_cores_are_the_circuits_state_in_mixed_canonical_form(staircase, seed):
    angles = np.random.default_rng(seed).uniform(-7, 7, staircase.num_angles)
    cores = staircase.cores(angles)
    assert [core.shape for core in cores] == [(a, 2, b) for a, b in pairwise(staircase.bonds)]
    assert np.isrealobj(cores[-1]) == staircase.is_real
    assert np.allclose(dense(cores), Statevector(staircase.circuit(angles)).data, atol=1e-13)
    centre = max(staircase.bonds).bit_length() - 1
    columns = [core.reshape(-1, core.shape[2]) for core in cores[:centre]]
    for matrix in columns + [core.reshape(len(core), -1).T for core in cores[centre + 1 :]]:
        assert np.allclose(matrix.conj().T @ matrix, np.eye(matrix.shape[1]))


@both_kinds
@pytest.mark.parametrize("bond", [1, 2, 4])
def test_every_basis_state_with_either_sign(bond, is_real):
    staircase = Staircase((5,), bond, is_real)
    for point in range(32):
        for factor in (1, -1) if is_real else (-1, 1j):
            cores = [np.eye(2)[int(digit)].reshape(1, 2, 1) for digit in f"{point:05b}"]
            scale, angles = staircase.angles([*cores[:-1], factor * cores[-1]])
            assert np.allclose(scale * dense(staircase.cores(angles)), factor * np.eye(32)[point])


@both_kinds
@pytest.mark.parametrize(("count", "bond"), [(1, 1), (4, 1), (5, 2), (4, 4), (6, 4), (7, 8)])
def test_no_angle_is_redundant(count, bond, is_real):
    staircase = Staircase((count,), bond, is_real)
    bonds, size = staircase.bonds, staircase.num_angles
    freedom = sum(2 * a * b for a, b in pairwise(bonds)) - sum(b * b for b in bonds[1:-1])
    assert size == freedom * (1 if is_real else 2) - 1
    angles = staircase.angles(random_cores(bonds, is_real, np.random.default_rng(0)))[1]
    shifted = staircase.cores(angles + np.pi * np.eye(size))
    tangents = np.array([dense([core[row] for core in shifted]) for row in range(size)])
    assert np.linalg.matrix_rank(np.hstack([tangents.real, tangents.imag]), tol=1e-11) == size


@both_kinds
@pytest.mark.parametrize("bond", [1, 2, 8])
def test_a_batch_is_its_members(bond, is_real):
    staircase = Staircase((3, 4), bond, is_real)
    cores = random_cores(staircase.bonds, is_real, np.random.default_rng(1), (2, 3))
    cores[0][0, 0] = 0
    cores[2] = np.broadcast_to(cores[2][1, 1], cores[2].shape)
    scales, angles = staircase.angles([*cores[:2], cores[2][0, 0], *cores[3:]])
    found = staircase.cores(angles)
    for index in np.ndindex(2, 3):
        state = dense([core[index] for core in found])
        assert np.allclose(scales[index] * state, dense([core[index] for core in cores]))


@both_kinds
@pytest.mark.parametrize("decay", [1, 1e-3])
def test_sixty_qubits_keep_their_digits_in_a_wild_gauge(decay, is_real):
    staircase, rng = Staircase((60,), 8, is_real), np.random.default_rng(2)
    cores = random_cores(staircase.bonds, is_real, rng)
    cores = [core * decay ** np.arange(core.shape[2]) for core in cores]
    gauges = [10.0 ** rng.integers(-30, 30, bond) for bond in staircase.bonds[1:-1]]
    gauges = pairwise([np.ones(1), *gauges, np.ones(1)])
    wild = [core * b / a[:, None, None] for core, (a, b) in zip(cores, gauges, strict=True)]
    scale, angles = staircase.angles(
        [*(1e-40 * c for c in wild[:30]), *(1e40 * c for c in wild[30:])]
    )
    assert distance([cores[0] / scale, *cores[1:]], staircase.cores(angles)) < 1e-12


@both_kinds
def test_aer_finds_the_tensors_amplitudes_on_thirty_qubits(is_real):
    staircase, rng = Staircase((30,), 8, is_real), np.random.default_rng(3)
    cores = random_cores(staircase.bonds, is_real, rng)
    scale, angles = staircase.angles(cores)
    points = rng.integers(2**30, size=50).tolist()
    circuit = staircase.circuit(angles)
    circuit.save_amplitudes(points)
    simulator = AerSimulator(method="matrix_product_state")
    found = simulator.run(circuit, shots=1).result().data()["amplitudes"]
    expected = np.array([amplitude(cores, point) for point in points]) / scale
    assert abs(found - expected).max() < 1e-8 * abs(expected).max()


@pytest.mark.parametrize(
    ("cores", "message"),
    [
        ([np.ones((1, 2, 1))] * 2, "one core for each; got 2"),
        ([np.ones((1, 2))] * 3, "Core 0 must be shaped"),
        ([np.ones((1, 2, 2)), np.ones((1, 2, 1)), np.ones((1, 2, 1))], "Core 1 must be shaped"),
        ([np.ones((1, 2, 2)), np.ones((2, 2, 3)), np.ones((3, 2, 1))], "larger bond_dimension"),
        ([np.full((1, 2, 1), np.nan)] * 3, "finite"),
        ([np.full((1, 2, 1), 1j)] * 3, "complex_valued=True"),
        ([np.full((1, 2, 1), 1e200)] * 3, "too large"),
    ],
)
def test_bad_cores_are_refused(cores, message):
    with pytest.raises(InputError, match=message):
        Staircase((3,), 2, True).angles(cores)


@pytest.mark.parametrize("angles", [np.zeros(8), np.zeros(7, complex), np.zeros((2, 7)), 0.0])
def test_bad_angles_are_refused(angles):
    with pytest.raises(InputError, match="angles"):
        Staircase((3,), 2, True).circuit(angles)
