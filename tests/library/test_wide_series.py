import numpy as np
import pytest
from qiskit_aer.primitives import EstimatorV2
from scipy.integrate import quad

from qiskit_qvpde._numerics.simulator.skeleton import circuit_of, lower
from qiskit_qvpde.library import SpectralAnsatz

ROOT = 2**0.5
FUNCTIONS = {
    "fourier": lambda i, x: (
        ROOT * np.cos(np.pi * (2 * ((i + 1) // 2) * x - (i == 2) / 2)) if i else 1
    ),
    "cosine": lambda i, x: ROOT * np.cos(np.pi * i * x) if i else 1,
    "sine": lambda i, x: ROOT * np.sin(np.pi * (i + 1) * x),
    "quarter_wave": lambda i, x: ROOT * np.cos(np.pi * (i + 0.5) * x),
    "quarter_wave_sine": lambda i, x: ROOT * np.sin(np.pi * (i + 0.5) * x),
}


@pytest.mark.parametrize("n", [41, 62])
@pytest.mark.parametrize("kind", FUNCTIONS)
def test_a_wide_circuit_holds_the_function_that_a_narrow_one_does(kind, n):
    angles, narrow = [0.4, 1.1, -0.7], SpectralAnsatz(6, 2, kind)
    points = (np.arange(64) + 0.5 * (kind != "fourier")) / 64
    values = narrow.read_out(1, angles)
    coefficients = [np.sum(FUNCTIONS[kind](i, points) * values) / 8 for i in range(4)]

    def density(x):
        return sum(c * FUNCTIONS[kind](i, x) for i, c in enumerate(coefficients)) ** 2

    quarters = [quad(density, k / 4, (k + 1) / 4)[0] for k in range(4)]
    wide = circuit_of(lower(SpectralAnsatz(n, 2, kind).assign_parameters(angles))[0], n)
    # A few plane waves make a matrix-product state of small bond dimension.
    estimator = EstimatorV2(options={"backend_options": {"method": "matrix_product_state"}})
    (result,) = estimator.run([(wide, [z + "I" * (n - 2) for z in ("ZI", "IZ", "ZZ")])]).result()
    signs = [[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]
    np.testing.assert_allclose(result.data.evs, np.dot(signs, quarters), atol=1e-6)
