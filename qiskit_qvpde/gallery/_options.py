"""Options whose equations have a kink: early exercise, and a volatility that is not known."""

from __future__ import annotations

import qiskit_qvpde as qv

from ._case import Case, MakeCase, recipe


@recipe("american-put", "An American put, which is never worth less than exercising it")
def american_put(case: MakeCase) -> Case:
    """At S = 36 it is worth 4.4867, where a European put is worth 3.8443."""
    problem = qv.PDEProblem(
        "V_t + sigma**2*S**2*V_SS/2 + r*S*V_S - r*V = 0",
        qv.Grid(S=qv.Axis(0, 128, 8, (qv.Dirichlet("K"), qv.Dirichlet(0)))),
        "max(K - S, 0)",
        (1, 0),
        {"K": 40, "r": 0.06, "sigma": 0.2},
        lower_bound="K - S",
    )
    return case(problem, num_timesteps=100, scheme="crank_nicolson")


@recipe("uncertain-butterfly", "A butterfly spread at its worst volatility within a range")
def uncertain_butterfly(case: MakeCase) -> Case:
    """At S = 100 it is worth 2.2977. Backward Euler does not ring, which would flip V_SS."""
    problem = qv.PDEProblem(
        "V_t + S**2*min(low**2*V_SS, high**2*V_SS)/2 + r*S*V_S - r*V = 0",
        qv.Grid(S=qv.Axis(36, 164, 8, qv.Dirichlet(0))),
        "max(10 - abs(S - 100), 0)",
        (0.25, 0),
        {"r": 0.1, "low": 0.15, "high": 0.25},
    )
    return case(problem, num_timesteps=400, scheme="backward_euler")


RECIPES = (american_put, uncertain_butterfly)
