"""Cases with no time: boundary-value problems and ground states."""

from __future__ import annotations

import qiskit_qvpde as qv

from ._case import Case, MakeCase, steady_recipe

_GROSS_PITAEVSKII = "mu*psi = -psi_xx/2 + x**2*psi/2 + g*psi**3"


def _poisson(case: MakeCase, source: str, axis: qv.Axis) -> Case:
    from qiskit.circuit.library import real_amplitudes

    return case(qv.SteadyProblem(f"-u_xx = {source}", qv.Grid(x=axis)), real_amplitudes(5, reps=8))


def _condensate(num_qubits: int) -> qv.SteadyProblem:
    grid = qv.Grid(x=qv.Axis(-16, 16, num_qubits))
    return qv.SteadyProblem(_GROSS_PITAEVSKII, grid, None, {"g": 156.855}, eigenvalue="mu")


@steady_recipe("poisson-periodic", "Poisson's equation on a ring, on a general circuit")
def poisson_periodic(case: MakeCase) -> Case:
    """The source has zero mean, as it must, and so has the solution."""
    return _poisson(case, "40*cos(2*pi*x)*exp(sin(2*pi*x))", qv.Axis(0, 1, 5))


@steady_recipe("poisson-dirichlet", "Poisson's equation between given values, on a general circuit")
def poisson_dirichlet(case: MakeCase) -> Case:
    """The solution is 1 + (e - 1)x - exp(x)."""
    return _poisson(case, "exp(x)", qv.Axis(0, 1, 5, qv.Dirichlet(0)))


@steady_recipe("poisson-neumann", "Poisson's equation between closed walls, on a general circuit")
def poisson_neumann(case: MakeCase) -> Case:
    """One half of the rod is heated, and the other cooled."""
    return _poisson(case, "sign(0.5 - x)", qv.Axis(0, 1, 5, qv.Neumann(0)))


@steady_recipe("bratu", "Bratu's equation: the cooler steady state of a slab that heats itself")
def bratu(case: MakeCase) -> Case:
    """The maximum is 0.640147. Past a strength of 3.514 there is no solution."""
    grid = qv.Grid(x=qv.Axis(0, 1, 8, qv.Dirichlet(0)))
    return case(qv.SteadyProblem("u_xx + 3*exp(u) = 0", grid))


@steady_recipe("condensate", "The ground state of a trapped Bose-Einstein condensate")
def condensate(case: MakeCase) -> Case:
    """The chemical potential is 19.0705."""
    return case(_condensate(10), qv.library.SpectralAnsatz(10, 7, "fourier"))


@steady_recipe("fine-condensate", "That ground state on 16 million points, as a matrix product")
def fine_condensate(case: MakeCase) -> Case:
    """Its reference has 4,096 points, which are among its own."""
    ansatz = qv.library.MatrixProductAnsatz(24, 8)
    return case(_condensate(24), ansatz, _reference_problem=_condensate(12))


RECIPES = (poisson_periodic, poisson_dirichlet, poisson_neumann, bratu, condensate, fine_condensate)
