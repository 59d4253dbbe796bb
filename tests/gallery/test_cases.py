"""Each gallery case against the classical solver, and against truth from outside the package."""

import dataclasses
import functools
import subprocess
import sys

import gallery_truth as truth
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from qiskit_qvpde import FitWarning, InputError, gallery, solve_classically
from qiskit_qvpde.library import UniversalLayeredAnsatz

PAPER_TARGETS = {"kpz": 1e-5, "buckmaster": 1e-5, "black-scholes": 0.012, "black-scholes-2d": 0.024}

# The truth is exact in time, so these cases' few implicit steps show: (error, order).
COARSE = {"cahn-hilliard": (0.03, 1), "calabi": (0.015, 1), "kuramoto-sivashinsky": (0.02, 2)}

UNCOUPLED = ("black-scholes-2d", "heat", "diffusion-3d", "string")

EVOLUTIONS = [name for name, recipe in gallery._RECIPES.items() if recipe.kind is gallery.Case]
FOR_DEVICES = ("burgers-hardware", "burgers-forte")
WITH_KINKS = ("american-put", "uncertain-butterfly")
EVOLUTIONS = [n for n in EVOLUTIONS if n not in (*FOR_DEVICES, *WITH_KINKS, "shock", "digital-put")]

HUGE = ("shock", "digital-put", "fine-condensate")
# A second difference leaves rounding errors of up to this size.
ROUNDING = 1e-9


@functools.cache
def solved(name):
    case = gallery.load(name)
    return case, case.stepper().evolve(case.problem)


@functools.cache
def true_fields(name, *strength):
    return getattr(truth, name.replace("-", "_"))(*strength)


def distance(values, reference):
    return np.linalg.norm(values - reference) / np.linalg.norm(reference)


def error(result, fields):
    return max(distance(result.values(name, -1), values) for name, values in fields.items())


def tolerance(name):
    return COARSE[name][0] if name in COARSE else PAPER_TARGETS.get(name, 1e-3)


@pytest.mark.parametrize("name", EVOLUTIONS)
def test_case_follows_the_classical_solution(name):
    case, result = solved(name)
    reference = case.reference()
    fields = {field: reference.values(field, -1) for field in case.problem.initial}
    assert error(result, fields) < PAPER_TARGETS.get(name, 1e-3)
    if name in PAPER_TARGETS:
        assert error(reference, true_fields(name)) < 1e-10
    else:
        assert (case.ansatz, case.paper_error) == (None, None)


@pytest.mark.parametrize("name", sorted(set(gallery.names()) - set(HUGE)))
def test_the_estimate_is_within_a_factor_of_3(name):
    case, result = solved(name)
    steps = {"num_timesteps": case.num_timesteps, "scheme": case.scheme} if case.scheme else {}
    reference = solve_classically(case.problem, **steps)
    for field in case.problem.fields:
        found, estimate = result.error(reference, field), result.error_estimate(field)
        assert max(found, estimate) < ROUNDING or found / 3 < estimate < 3 * found


@pytest.mark.parametrize("name", EVOLUTIONS)
def test_case_follows_independent_truth(name):
    case, result = solved(name)
    assert set(true_fields(name)) == set(case.problem.initial)
    assert error(result, true_fields(name)) < tolerance(name)


@pytest.mark.parametrize("name", sorted(set(EVOLUTIONS) - {*UNCOUPLED, "black-scholes"}))
def test_a_run_without_the_nonlinear_or_coupling_term_would_fail(name):
    for field, values in true_fields(name).items():
        assert distance(true_fields(name, 0)[field], values) > 10 * tolerance(name)


def test_black_scholes_keeps_its_nonlinearity_though_the_mirror_errs_by_more():
    _, result = solved("black-scholes")
    assert isinstance(result.ansatz["chi"], UniversalLayeredAnsatz)
    assert error(result, truth.mirrored_black_scholes()) < 1e-4
    assert error(result, truth.mirrored_black_scholes(0)) > 5e-3


@pytest.mark.parametrize("name", COARSE)
def test_coarse_cases_converge_to_the_truth_at_their_order(name):
    case, result = solved(name)
    finer = case.stepper(num_timesteps=2 * case.num_timesteps).evolve(case.problem)
    order = np.log2(error(result, true_fields(name)) / error(finer, true_fields(name)))
    assert order == pytest.approx(COARSE[name][1], abs=0.2)


@pytest.mark.parametrize(
    ("name", "soliton"),
    [
        ("kdv", lambda x: 0.5 / np.cosh((x - 2) / 2) ** 2),
        ("gross-pitaevskii", lambda x: np.exp(1j * x) / np.cosh(x - 1)),
    ],
)
def test_solitons_follow_their_closed_forms_to_the_grids_accuracy(name, soliton):
    case, result = solved(name)
    assert distance(result.values(step=-1), soliton(case.problem.grid.axes["x"].points)) < 0.025


def test_the_hardware_case_is_small_and_as_close_as_its_bond_allows():
    case, result = solved("burgers-hardware")
    size, reference = case.stepper(shots=10**4).estimate(case.problem), case.reference()
    assert (size.width, size.two_qubit_gates <= 70) == (6, True)
    best = case.ansatz.read_out(*case.ansatz.read_in(reference.values(step=-1)))
    assert result.error(reference) < 1.5 * distance(best, reference.values(step=-1)) < 0.04


def test_two_asset_cases_take_twelve_qubits():
    for name in ("black-scholes-2d", "nonlinear-black-scholes-2d"):
        assert solved(name)[1].ansatz["V"].num_qubits == 12


def test_the_correlation_matters_in_the_nonlinear_two_asset_case():
    _, result = solved("nonlinear-black-scholes-2d")
    assert error(result, true_fields("nonlinear-black-scholes-2d")) < 1e-6
    assert error(result, truth.put(64, 2, 0.1, rho=0)) > 2e-3


def test_an_override_beats_the_cases_own_setting():
    case = gallery.load("black-scholes-2d")
    with pytest.warns(FitWarning, match="too small for the initial data"):
        case.stepper(fit_tolerance=0.02).evolve(case.problem)


def test_a_case_is_frozen_and_a_changed_copy_has_its_own_reference():
    case = gallery.load("burgers")
    with pytest.raises(dataclasses.FrozenInstanceError):
        case.num_timesteps = 50
    assert len(dataclasses.replace(case, num_timesteps=50).reference().times) == 51


@given(st.text(max_size=200) | st.none() | st.integers())
def test_any_other_name_is_an_input_error(name):
    assume(name not in gallery.names())
    with pytest.raises(InputError, match="no case"):
        gallery.load(name)


@pytest.mark.parametrize(("name", "words"), [("KPZ", "Did you mean 'kpz'"), (["kpz"], "maxwell")])
def test_an_unknown_name_is_refused_with_the_known_ones(name, words):
    with pytest.raises(InputError, match=words):
        gallery.load(name)


def test_listing_builds_nothing():
    code = (
        "import sys; from qiskit_qvpde import gallery; "
        "print(len(gallery.names()), {'qiskit', 'sympy'} & set(sys.modules))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", code], text=True)
        == f"{len(gallery.names())} set()\n"
    )


def test_the_forte_case_depends_on_its_nonlinear_term():
    _, result = solved("burgers-forte")
    h = 2 * np.pi / 16
    start, ends = np.sin(h * np.arange(16)), []
    for advection in (1, 0):
        u = start
        for _ in range(8):
            ahead, behind = np.roll(u, -1), np.roll(u, 1)
            diffusion = 0.3 * (ahead - 2 * u + behind) / h**2
            u = u + 0.1 * (diffusion - advection * u * (ahead - behind) / (2 * h))
        ends.append(u)
    assert distance(result.values(step=-1), ends[0]) < 1e-12
    assert distance(ends[1] - start, ends[0] - start) > 0.6
