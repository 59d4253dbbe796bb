"""Features crossed at random, against manufactured solutions and under changes of wording.

`python -m benchmarks crossed` runs 500 such cases. These are a few, which still use every feature.
"""

from dataclasses import replace

import pytest
import sympy

from benchmarks.manufactured import FEATURES, Units, draw, judge


def covering():
    """Draw a case for each feature that no earlier case has, so a new feature brings its own."""
    cases = []
    for group, features in reversed(FEATURES.items()):
        for name in features:
            if not any(case.features[group] == name for case in cases):
                cases.append(draw(1000 + len(cases), **{group: name}))
    return cases


@pytest.mark.parametrize("case", covering(), ids=str)
def test_a_crossing_is_right_or_says_that_it_is_not(case):
    verdict, error, message = judge(case)
    if case.options.get("construction") == "paper":
        # Its noise grows with the grid, and may stop a steady search.
        assert verdict in ("right", "warned") or "Add shots" in message, message or error
    elif "shots" in case.options or "ansatz" in case.options:
        assert verdict in ("right", "warned"), message or error
    else:
        # With no noise and no ansatz forced on it, a run has nothing to warn of.
        assert verdict == "right", message or error
        assert error < 0.02


def test_a_lost_term_is_caught():
    case = draw(0, kind="evolution", term="cube", ansatz="classical")
    case.wording = lambda side: f"{side} + 1"
    assert judge(case).verdict == "wrong in silence"


def split(side):
    """Type each term as two, whose weights vary in space so that they cannot be merged."""
    return " + ".join(f"{w}(x)**2*({t})" for t in sympy.Add.make_args(side) for w in ("sin", "cos"))


CHANGES = {
    "offset": {"units": Units(offset=-273.15)},
    "units": {"units": Units(size=3e-8, start=-70, length=400, time=2e5)},
    "reflection": {"units": Units(start=1, length=-1)},
    "split": {"wording": split},
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    ("kind", "wall", "term", "scheme", "ansatz"),
    [
        ("evolution", "Robin", "cube", "backward Euler", "default ansatz"),
        ("evolution", "Neumann and Dirichlet", "Burgers' flux", "Crank–Nicolson", "matrix product"),
        ("system", "Dirichlet and Outflow", "porous medium", "SDIRK", "classical"),
        ("complex", "periodic", "cube", "Crank–Nicolson", "classical"),
        ("wave", "Dirichlet", "relaxation", "RK4", "default ansatz"),
        ("constraint", "Neumann", "exponential", "backward Euler", "classical"),
        ("steady", "Neumann and Dirichlet", "bistable", "SDIRK", "default ansatz"),
    ],
)
def test_an_answer_survives_a_change_of_wording(kind, wall, term, scheme, ansatz, change):
    plain = {"units": "plain units", "wording": "as derived", "construction": "exact"}
    plain["switch"] = "smooth"
    case = draw(
        1, kind=kind, size="16 points", wall=wall, term=term, scheme=scheme, ansatz=ansatz, **plain
    )
    # Weights regroup the fluxes, and a wall then imposes some exactly that a ghost cell gave.
    tolerance = 5e-4 if change == "split" and "Dirichlet" in wall else 1e-6
    assert replace(case, **CHANGES[change]).answer() == pytest.approx(case.answer(), abs=tolerance)


def test_a_bound_is_met_by_an_ansatz_whose_error_hides_the_force():
    case = draw(34, size="256 points", switch="lower bound")
    assert (case.features["ansatz"], judge(case).verdict) == ("matrix product", "right")
