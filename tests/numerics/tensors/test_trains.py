import numpy as np
import pytest
import teneva
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_qvpde._numerics.tensors import points, sweeps, trains
from qiskit_qvpde._numerics.tensors.sums import summed
from qiskit_qvpde._numerics.tensors.tangents import Tangents

quick = settings(max_examples=20, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32)


def random_train(rng, sites, bond, is_complex=False):
    bonds = [min(2**k, bond, 2 ** (sites - k)) for k in range(sites + 1)]
    shapes = [(bonds[k], 2, bonds[k + 1]) for k in range(sites)]
    return [rng.normal(size=s) + (1j * rng.normal(size=s) if is_complex else 0) for s in shapes]


def dense(train):
    values = np.ones((1, 1))
    for core in train:
        values = np.einsum("pa,aib->pib", values, core).reshape(-1, core.shape[2])
    return values.ravel()


def assert_near(found, truth, share=1e-12):
    assert np.linalg.norm(found - truth) <= share * np.linalg.norm(truth)


@quick
@given(seeds, st.integers(1, 9), st.integers(1, 6), st.booleans())
def test_arithmetic_agrees_with_arrays(seed, sites, bond, is_complex):
    rng = np.random.default_rng(seed)
    a, b = (random_train(rng, sites, bond, is_complex) for _ in range(2))
    x, y = dense(a), dense(b)
    assert_near(trains.to_values(trains.added([a, b])), x + y)
    assert_near(trains.to_values(trains.real_part(a)), x.real)
    assert_near(dense(trains.from_values(x, bond).train), x)
    assert trains.inner(a, b) == pytest.approx(np.vdot(x, y))
    assert (trains.mean(a), trains.norm(a)) == pytest.approx((x.mean(), np.linalg.norm(x)))
    terms = [(trains.diagonal(a), b), (trains.identity(sites), a)]
    assert_near(dense(summed(terms, 16).train), x * y + x)


@quick
@given(seeds, st.integers(1, 5))
def test_rounding_reports_its_error_and_is_as_good_as_tenevas(seed, bond):
    train = random_train(np.random.default_rng(seed), 9, 8)
    found, loss = trains.rounded(train, bond)
    error = np.linalg.norm(dense(found) - dense(train)) / np.linalg.norm(dense(train))
    theirs = dense(teneva.truncate(train, 1e-14, bond, is_eigh=False))
    assert trains.largest_bond(found) == bond
    assert loss == pytest.approx(error)
    assert error < 1.01 * np.linalg.norm(theirs - dense(train)) / np.linalg.norm(dense(train))


def test_a_sketched_product_on_a_trillion_points_agrees_with_tenevas():
    rng = np.random.default_rng(0)
    a, b = random_train(rng, 40, 4), random_train(rng, 40, 3)
    # Repeating a term raises the bond of the exact sum past the sketch's, but not its rank.
    found, loss = summed([(trains.diagonal(a), b)] * 5, 12)
    bits = rng.integers(2, size=(200, 40))
    indices = bits @ 2 ** np.arange(40)[::-1]
    truth = 5 * teneva.get_many(teneva.mul(a, b), bits)
    assert_near(points.at(found, [40], indices[:, None]), truth, 1e-9)
    assert loss < 1e-12


def test_meshes_and_scattered_points_read_the_same_values():
    rng = np.random.default_rng(1)
    train, qubits = random_train(rng, 21, 3, is_complex=True), (6, 8, 7)
    lines = [rng.integers(2**n, size=9) for n in qubits]
    truth = trains.to_values(train).reshape([2**n for n in qubits])
    assert_near(points.on_mesh(train, qubits, np.ix_(*lines)), truth[np.ix_(*lines)])
    assert_near(points.on_mesh(train, qubits, lines), truth[tuple(lines)])


@quick
@given(seeds, st.integers(1, 7), st.booleans())
def test_sweeps_solve_a_coupled_system(seed, sites, is_complex):
    rng = np.random.default_rng(seed)
    weights = 0.4 * rng.uniform(-1, 1, 2**sites)
    coupling = trains.diagonal(trains.from_values(weights, 8).train)
    blocks = [sweeps.OperatorBlock(k, k, [trains.identity(sites)]) for k in (0, 1)]
    blocks += [
        sweeps.OperatorBlock(0, 1, [coupling, coupling]),
        sweeps.OperatorBlock(1, 0, [coupling]),
    ]
    targets = [random_train(rng, sites, 2, is_complex) for _ in range(2)]
    swept = sweeps.solve(blocks, targets, [trains.constant(0.0, sites)] * 2, [8, 8])
    u, v = (dense(train) for train, _ in swept.unknowns)
    assert_near(u + weights**2 * v, dense(targets[0]), 1e-9)
    assert_near(v + weights * u, dense(targets[1]), 1e-9)


@quick
@given(seeds, st.integers(1, 6), st.sampled_from([1, 2, 4]), st.booleans())
def test_tangents_are_orthonormal_and_steps_follow_them(seed, sites, bond, is_complex):
    rng = np.random.default_rng(seed)
    train = random_train(rng, sites, bond, is_complex)
    tangents = Tangents(train)
    rows = np.array([dense(tangent) for tangent in tangents])
    np.testing.assert_allclose(rows.conj() @ rows.T, np.eye(len(rows)), atol=1e-12)
    assert_near(tangents.own @ rows, dense(train))
    step = 1e-7 * trains.norm(train) * rng.normal(size=len(rows))
    assert_near(dense(tangents.moved(step, bond)) - dense(train), step @ rows, 1e-2)
