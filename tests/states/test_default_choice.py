"""Each rule by which `ansatz=None` is chosen, on an input that it alone decides."""

import numpy as np
import pytest

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    Flux,
    Grid,
    Neumann,
    Outflow,
    PDEProblem,
    Robin,
    SteadyProblem,
)
from qiskit_qvpde._compiler.newton_step import compile_steady
from qiskit_qvpde._compiler.schemes import tableau_of
from qiskit_qvpde._compiler.step import compile_step
from qiskit_qvpde._problem.steady import relaxation_of
from qiskit_qvpde._states import selection
from qiskit_qvpde._states.samples import Samples

HEAT, MIXING = "u_t = laplace(u)", "u_t = laplace(u) - u**2"
COOLED, OPEN = (Neumann(0), Robin(1, 1, 0)), (Dirichlet(0), Outflow())
SQUARE_WAVE = "Heaviside(x - 2)"


def posed(equation, qubits, start="sin(x)", walls="periodic", scheme="backward_euler", **options):
    sizes = zip("xyz", np.atleast_1d(qubits).tolist(), strict=False)
    grid = Grid(**{x: Axis(0, 2 * np.pi, n, walls) for x, n in sizes})
    if "u_t" in equation:
        problem = PDEProblem(equation, grid, start, (0, 1), **options)
        plan = compile_step(problem, tableau_of(scheme))(0.1)
    else:
        problem = relaxation_of(SteadyProblem(equation, grid, guess=start))
        plan = compile_steady(problem)
    return problem, plan, Samples(grid, 0, 0.1)


def modes(*arguments, on_device=False, **options):
    return [2**m for m in selection._mode_qubits(*posed(*arguments, **options), on_device)]


def bond(*arguments, mode_qubits=None, **options):
    setting = posed(*arguments, **options)
    mode_qubits = mode_qubits or selection._mode_qubits(*setting, False)
    return selection._needed_bond(*setting, ["u"], mode_qubits)


def test_modes_that_never_mix_hold_the_data_to_rounding():
    assert modes(HEAT, 10, "sin(x) + 1e-10*sin(20*x)") == [64]
    assert modes(HEAT, 10, "sin(x) + 1e-15*sin(20*x)") == [4]


def test_a_cosine_takes_its_sine_along():
    assert modes("u_t = u_x", 10, "cos(2*x)") == [8]


def test_a_device_drops_a_ripple_against_the_variation_and_not_the_offset():
    assert modes(HEAT, 10, "300 + sin(x) + 0.003*sin(20*x)", on_device=True) == [4]
    assert modes(HEAT, 10, "300 + sin(x) + 0.008*sin(20*x)", on_device=True) == [64]


def test_only_the_bulk_of_a_source_or_a_guess_counts():
    for ripple, count in ((0.15, 32), (0.3, 128)):
        wave = f"sin(x) + {ripple}*sin(20*x)"
        assert modes(f"{HEAT} + {wave}", 10, 0, on_device=True) == [count]
        assert modes("u_xx = u**3 + 1", 10, wave, on_device=True) == [count]


def test_an_equation_that_mixes_modes_gets_room_for_more():
    assert modes(MIXING, 9) == [512]
    assert modes(MIXING, 12) == [256]
    assert modes(MIXING, 12, "sin(20*x)") == [512]
    assert modes(MIXING, (20, 20)) == [64, 64]
    assert modes(MIXING, 12, on_device=True) == [32]
    assert modes(MIXING, 12, "sin(20*x)", on_device=True) == [128]
    assert modes(MIXING, (6, 6), 1, on_device=True) == [8, 8]


def test_a_shock_or_a_kink_gets_the_most_modes():
    assert modes("u_t = -u*u_x", 12, advection="upwind") == [1024]
    assert modes(f"{HEAT} + {SQUARE_WAVE}", 12) == [1024]
    assert modes(f"{HEAT} + {SQUARE_WAVE}", 30) == [512]


def test_too_many_modes_are_taken_from_the_axis_that_can_spare_them():
    assert modes(MIXING, (9, 9), "sin(20*x)") == [512, 128]
    assert np.prod(modes(MIXING, (20, 20, 20))) == 2**14
    assert np.prod(modes(MIXING, (6, 6), "sin(20*x)*sin(20*y)", on_device=True)) == 2**9


def test_a_large_grid_is_probed_finely_enough_for_every_mode():
    assert modes(HEAT, (20, 20), "sin(200*x)*sin(y)") == [512, 4]


def test_a_layer_bound_to_a_wall_is_resolved_unless_that_would_shorten_the_step():
    gaining = Neumann(0), Robin(-2, 1, 0)
    assert modes(HEAT, 12, 1, gaining, on_device=True) == [256]
    assert modes(HEAT, 12, 1, gaining, "forward_euler", on_device=True) == [32]
    assert modes(HEAT, 12, 1, (Neumann(0), Robin(2, 1, 0)), on_device=True) == [32]


def test_data_that_a_series_misses_takes_a_matrix_product():
    for ripple, expected in ((0.001, 0), (0.004, 16)):
        assert bond(HEAT, 12, f"sin(x) + {ripple}*sin(99*x)", mode_qubits=[4]) == expected


def test_a_guess_must_lose_much_more():
    for ripple, expected in ((0.3, 0), (0.6, 16)):
        assert bond("u_xx = u**3", 12, f"sin(x) + {ripple}*sin(99*x)", mode_qubits=[4]) == expected


def test_the_bond_is_twice_the_datas_up_to_a_limit():
    rng, x = np.random.default_rng(0), np.arange(2**14) / 2**14

    def waves(count):
        return np.sin(np.outer(x, rng.uniform(1e3, 5e4, count))).sum(axis=1)

    assert bond(HEAT, 14, waves(2) + 1e-4 * waves(5), mode_qubits=[4]) == 32
    assert bond(HEAT, 14, waves(2) + 1e-6 * waves(5), mode_qubits=[4]) == 16
    assert bond(HEAT, 14, waves(25), mode_qubits=[4]) == 64


def test_a_matrix_product_must_do_twice_as_well():
    noise = np.random.default_rng(0).normal(size=2**16)
    assert bond(HEAT, 16, noise, mode_qubits=[4]) == 0


def test_data_on_a_large_grid_is_judged_along_lines_and_by_its_peaks():
    ridge, peak = "sin(x)*(1 + sin(99*x)*exp(-99*(y - 1)**2))", "exp(-1e8*((x-1)**2 + (y-2)**2))"
    assert bond(HEAT, (14, 14), "sin(x)", mode_qubits=[3, 3]) == 0
    assert bond(HEAT, (14, 14), ridge, mode_qubits=[3, 8]) > 0
    assert bond(HEAT, (18, 18), peak, mode_qubits=[3, 3]) > 0


def test_a_rough_source_counts_sooner_on_a_grid_too_large_to_hold():
    equation = f"{HEAT} + {SQUARE_WAVE}"
    assert bond(equation, 16, mode_qubits=[4]) == 0
    assert bond(equation, 30, mode_qubits=[4]) == 16
    assert bond(equation, 30, scheme="forward_euler", mode_qubits=[4]) == 0


@pytest.mark.parametrize(
    ("equation", "qubits", "walls", "expected"),
    [
        (HEAT, 12, COOLED, 16),
        (HEAT, 12, Flux(1), 16),
        (f"{HEAT} - u_x", 12, Flux(0), 16),
        (HEAT, 12, Flux(0), 0),
        (MIXING, 12, Neumann(0), 0),
        (MIXING, 12, COOLED, 16),
        (MIXING, (10, 10), COOLED, 0),
        (HEAT, 40, OPEN, 16),
        (HEAT, 41, OPEN, 0),
        ("u_t = diff((1 + x)*u_x, x)", 20, OPEN, 16),
        ("u_t = diff((1 + x)*u_x, x)", 21, OPEN, 0),
        ("u_t = diff(x**2*u_x, x)/x**2", 16, COOLED, 0),
        ("u_t = -u_xxx", 20, {"u": COOLED, "u_xx": Dirichlet(0)}, 0),
    ],
)
def test_a_wall_that_no_series_matches_takes_a_matrix_product_within_its_limits(
    equation, qubits, walls, expected
):
    assert bond(equation, qubits, 0, walls, mode_qubits=[3] * np.size(qubits)) == expected


def test_a_coefficient_that_no_small_bond_holds_keeps_the_series():
    noise = {"f": np.random.default_rng(0).normal(size=2**12)}
    assert bond(f"{HEAT} + f", 12, 0, COOLED, constants=noise, mode_qubits=[3]) == 0


def test_a_series_that_is_complete_across_such_a_wall_is_kept():
    assert bond(HEAT, 8, 0, COOLED) == 0
