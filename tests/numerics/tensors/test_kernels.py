import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_qvpde._numerics.tensors import points, trains
from qiskit_qvpde._numerics.tensors.cross import interpolated
from qiskit_qvpde._numerics.tensors.kernels import EdgeCell, Smoothing, Taps, kernel, operator_of
from qiskit_qvpde._numerics.tensors.sums import summed

signs = st.sampled_from([-1, 1])
weights = st.sampled_from([(1, -2, 1), (-1, 0, 1), (0, -1, 1), (1, -1, 0), (0, 1, 1)])
ends = st.none() | st.tuples(signs, signs)
elements = st.builds(Taps, weights, ends) | st.builds(
    EdgeCell, st.integers(0, 1), st.booleans(), st.just(1)
)


def matrix_of(element, size):
    if isinstance(element, EdgeCell):
        return np.diag(1.0 * ((np.arange(size) == element.side * (size - 1)) == element.is_kept))
    cells = np.eye(size)
    ghosts = (
        cells[[-1, 0]] if element.ghosts is None else np.c_[[element.ghosts]].T * cells[[0, -1]]
    )
    padded = np.vstack([ghosts[0], cells, ghosts[1]])
    return sum(weight * padded[k : k + size] for k, weight in enumerate(element.weights))


def dense(operator):
    matrix = np.ones((1, 1, 1))
    for core in operator:
        matrix = np.einsum("pqa,aijb->piqjb", matrix, core)
        matrix = matrix.reshape(2 * len(matrix), 2 * len(matrix), -1)
    return matrix[..., 0]


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.integers(1, 5),
    st.lists(st.sampled_from([0.3, 2.0, 7.0]), max_size=2, unique=True),
    ends,
    st.lists(elements, max_size=4),
)
def test_a_smoothed_word_is_the_product_of_its_matrices(qubits, lengths, ghosts, cascade):
    size, truth = 2**qubits, np.eye(2**qubits)
    for length in lengths:
        second = matrix_of(Taps((1, -2, 1), ghosts), size)
        truth = truth @ np.linalg.inv(np.eye(size) - length**2 * second)
    for element in cascade:
        truth = truth @ matrix_of(element, size)
    parts = kernel([(2 - 1j, Smoothing(tuple(lengths), ghosts), tuple(cascade))], qubits)
    np.testing.assert_allclose(dense(operator_of(parts, qubits)), (2 - 1j) * truth, atol=1e-11)


@pytest.mark.parametrize("qubits", [30, 50])
def test_a_smoothed_second_difference_keeps_its_digits_on_any_grid(qubits):
    size, second = 2**qubits, Taps((1, -2, 1), (-1, -1))

    def mode(where):
        return np.sin(3 * np.pi * (where[..., 0] + 0.5) / size)

    parts = kernel([(4.0**qubits, Smoothing((0.1 * size,), (-1, -1)), (second,))], qubits)
    train = trains.rounded(interpolated(mode, [qubits], 8).train, 8).train
    found = summed([(operator_of(parts, qubits), train)], 8).train
    where, square = np.random.default_rng(0).integers(size, size=(50, 1)), 9 * np.pi**2
    truth = -square / (1 + 0.01 * square) * mode(where)
    np.testing.assert_allclose(points.at(found, [qubits], where), truth, atol=1e-10)
