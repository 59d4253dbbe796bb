import itertools
import math
from functools import reduce

import mpmath
import numpy as np
import pytest
from qiskit import transpile
from qiskit.quantum_info import Pauli, Statevector

from qiskit_qvpde import DampingMitigation, InputError
from qiskit_qvpde._ansatz.models import model_for
from qiskit_qvpde._overlaps.operators import Adder, Cell, Diagonal, Ramp, SeriesDiagonal
from qiskit_qvpde._overlaps.overlap import Overlap
from qiskit_qvpde._overlaps.templates import FourierTemplate, template_of
from qiskit_qvpde._overlaps.z_strings import ProductTemplate, Signs
from qiskit_qvpde.library import (
    ZGRQFT,
    HadamardTest,
    RealZGRQFT,
    SpectralAnsatz,
    UniversalLayeredAnsatz,
)


def random(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def frequencies(count):
    return [k if 2 * k < count else k - count for k in range(count)]


def on_grid(coefficients, qubits):
    for n in qubits:
        waves = np.outer(frequencies(len(coefficients)), np.arange(2**n)) / 2**n
        coefficients = np.tensordot(coefficients, np.exp(2j * np.pi * waves), (0, 0))
    return coefficients


def folded(qubits, widths, diagonal_widths, ramps):
    """Return an overlap, and the normalized coefficients of its bras, Diagonals and ket."""
    rng, template = np.random.default_rng(0), FourierTemplate(qubits, widths)
    *bras, ket = (c / np.linalg.norm(c) for c in random(rng, 3, *(2**m for m in widths)))
    factors = [random(rng, *(2**m for m in each)) for each in diagonal_widths]
    operators = (*ramps, *map(SeriesDiagonal, factors))
    bra_state, ket_state = template.at(np.array(bras))[1], template.at(ket[None])[1]
    overlap = Overlap(qubits, bra_state, operators, ket_state, random(rng, 2))
    return overlap, bras, [f / np.abs(f).sum() for f in factors], ket


def simulated(overlap, row):
    circuit, parameters = overlap.circuit()
    bound = circuit.assign_parameters(dict(zip(parameters, overlap.angles()[row], strict=True)))
    return Statevector(bound).expectation_value(Pauli("Z"), [0]).real


RAMPS = [(), (Ramp(0, 1),), (Ramp(0, 0, -1),), (Ramp(0, -1, -1),), (Ramp(0, 2), Ramp(0, 3, -1))]


@pytest.mark.parametrize("ramps", RAMPS)
@pytest.mark.parametrize("n", [2, 3, 4, 5, 6, 9])
@pytest.mark.parametrize("diagonals", [[], [(0, 1)], [(2, 0), (2, 2)], [(1, 1)] * 3])
def test_a_folded_overlap_is_the_sum_over_the_grid(n, diagonals, ramps):
    qubits, ramps = (n, 5), (*ramps, Ramp(1, 1, -1)) if n % 2 else ramps
    overlap, bras, factors, ket = folded(qubits, (2, 1), diagonals, ramps)
    product = math.prod(on_grid(each, qubits) for each in (*factors, ket))
    for ramp in ramps:
        x = np.indices(product.shape)[ramp.axis] / product.shape[ramp.axis]
        product = product * np.exp(1j * np.pi * ramp.half_turns * x) * ramp.sign ** (x >= 0.5)
    expected = [np.mean(on_grid(bra, qubits).conj() * product) for bra in bras]
    np.testing.assert_allclose(overlap.amplitudes(), expected, atol=1e-14)


@pytest.mark.parametrize("ramps", RAMPS[:4])
def test_a_folded_overlap_is_what_its_circuit_gives(ramps):
    overlap = folded((7,), (2,), [(2,)], ramps)[0]
    assert simulated(overlap, 1) == pytest.approx(overlap.means()[1], abs=1e-12)


@pytest.mark.parametrize("n", [41, 62])
@pytest.mark.parametrize("ramp", [Ramp(0), Ramp(0, 1), Ramp(0, 0, -1), Ramp(0, -1, -1)])
def test_a_huge_axis_agrees_with_geometric_sums_in_many_digits(n, ramp):
    overlap, (bra, _), (factor,), ket = folded((n,), (2,), [(2,)], (ramp,))
    expected = 0
    with mpmath.workdps(60):
        for (a, k), (b, m), (c, q) in itertools.product(
            *(zip(each, frequencies(4), strict=True) for each in (bra.conj(), factor, ket))
        ):
            turns = mpmath.mpf(2 * (m + q - k) + ramp.half_turns)
            middle = mpmath.expjpi(turns / 2)
            half = (middle - 1) / (mpmath.expjpi(turns / 2**n) - 1) / 2**n if turns else 0.5
            expected += a * b * c * complex(half * (1 + ramp.sign * middle))
    assert overlap.amplitudes()[0] == pytest.approx(expected, abs=1e-14)


SERIES = [
    RealZGRQFT(6, 2),
    ZGRQFT((4, 3), (1, 0)),
    SpectralAnsatz((4, 3), (2, 1), ("sine", "quarter_wave"), complex_valued=True),
    SpectralAnsatz((2, 5), (2, 2), ("cosine", "quarter_wave_sine")),
    SpectralAnsatz((2, 3), (2, 0), ("fourier", "sine")),
    SpectralAnsatz(3, 3, "sine"),
]


def series_state(ansatz, conjugated, rng, shape=None):
    model = model_for(ansatz, shape)
    return template_of(model, conjugated).at(rng.normal(size=(1, model.size)))[1]


def statevector(state):
    return Statevector(state.template.circuit(state.angles()[0])).data


@pytest.mark.parametrize("ansatz", SERIES)
@pytest.mark.parametrize("conjugated", list(itertools.product([False, True], repeat=2)))
def test_z_strings_and_product_states_agree_with_simulated_states(ansatz, conjugated):
    rng, n = np.random.default_rng(1), ansatz.num_qubits
    bra, ket = (series_state(ansatz, each, rng) for each in conjugated)
    shape = tuple(modes.size for modes in ket.basis)
    qubits, left, right = tuple(s.bit_length() - 1 for s in shape), *map(statevector, (bra, ket))
    for mask in (0, 1, 2 ** (n - 1), 5, 2**n - 1):
        signs = [(-1) ** (j & mask).bit_count() for j in range(2**n)]
        overlap = Overlap(qubits, bra, (Signs(mask, n),), ket, np.ones(1))
        assert overlap.amplitudes() == pytest.approx([np.vdot(left, signs * right)], abs=1e-12)
    angles = rng.normal(size=(3, n))
    products = [reduce(np.kron, np.c_[np.cos(a / 2), np.sin(a / 2)][::-1]) for a in angles]
    overlap = Overlap(qubits, ProductTemplate(shape).at(angles), (), ket, np.ones(3))
    np.testing.assert_allclose(overlap.amplitudes(), products @ right, atol=1e-12)


def test_a_wide_folded_circuit_gives_its_closed_form():
    from qiskit_aer.primitives import EstimatorV2

    overlap = folded((41,), (2,), [(1,)], (Ramp(0, 1, -1),))[0]
    circuit, parameters = overlap.circuit()
    assert circuit.num_qubits == overlap.width == 43
    assert transpile(circuit, basis_gates=["rz", "sx", "cx"]).num_nonlocal_gates() < 30 * 43
    bound = circuit.assign_parameters(dict(zip(parameters, overlap.angles()[0], strict=True)))
    # A few plane waves make a matrix-product state of small bond dimension.
    estimator = EstimatorV2(options={"backend_options": {"method": "matrix_product_state"}})
    (result,) = estimator.run([(bound, "I" * 42 + "Z")]).result()
    assert result.data.evs == pytest.approx(overlap.means()[0], abs=1e-6)


def paper_test(n):
    rng = np.random.default_rng(2)
    bra, factor, ket = (series_state(SpectralAnsatz(n, 2, "sine"), False, rng) for _ in range(3))
    return Overlap((n,), bra, (Adder(0), Cell(0, 2**n - 1), Diagonal(factor)), ket, np.ones(1))


def test_the_papers_circuit_is_built_without_vectors():
    overlap = paper_test(40)
    assert overlap.circuit()[0].num_qubits == overlap.width == 82


def mitigated_on_40_qubits():
    state = RealZGRQFT(40, 1).assign_parameters([0.3, 0.4])
    return DampingMitigation().run(HadamardTest(state, [], state), shots=10)


@pytest.mark.parametrize(
    "call",
    [
        lambda: paper_test(40).means(),
        lambda: RealZGRQFT(62, 1).read_out(1, [0.3, 0.4]),
        lambda: UniversalLayeredAnsatz(40, 1).read_out(1, np.zeros(234)),
        lambda: UniversalLayeredAnsatz(40, 1).read_in([1.0]),
        mitigated_on_40_qubits,
    ],
)
def test_what_needs_a_huge_vector_is_refused(call):
    with pytest.raises(InputError, match="GiB of memory"):
        call()
