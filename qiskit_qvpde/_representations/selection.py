"""Which ansatz holds which state: the user's, checked, or one chosen from the problem."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy
from qiskit.circuit import QuantumCircuit

from .._compiler.identity import previous
from .._compiler.nodes import Data, Differenced, Edge
from .._compiler.plan import Approximation, Fit, Plan, StateSpec
from .._errors import InputError
from .._meshes.sizing import Sizing
from .._problem.formulas import has_jumps
from .._problem.grid import capped, is_small, layout_of
from .._problem.problem import PDEProblem, statement_of
from .._series.modes import PARITIES, Modes
from ..library import MatrixProductAnsatz, SpectralAnsatz
from ..library._matrix_product import staircase_of
from ..library._recipe import recipe_of
from ..library._series import series_of
from .initial import initial_at, read_in
from .known import Samples
from .lifts import Lift
from .matrix_product.initial import bond_for
from .matrix_product.known import KnownTrains
from .protocol import Representation
from .registry import model_for

_BASES: dict[tuple[int, ...], str] = {parities: kind for kind, parities in PARITIES.items()}
_COMPLETE_AXIS, _WIDEST_AXIS, _PROBED_QUBITS = 512, 1024, 20
_LINES = 256
# A series that misses this share of the initial data gives way to a matrix product.
_SERIES_MISSES = 2e-3
# Its bond is twice one that holds the data to this share, within these limits.
_HELD, _NARROWEST_BOND, _WIDEST_BOND = 1e-5, 16, 64
# A guess only starts a search, so the bulk of it is enough.
_GUESS_MISSES = 0.2


def describe(ansatz: QuantumCircuit) -> str:
    """Name an ansatz as the call that builds it."""
    if (recipe := recipe_of(ansatz)) is None:
        return f"{ansatz.name} ({ansatz.num_qubits} qubits, {ansatz.num_parameters} parameters)"
    arguments: list[str] = []
    for key, value in recipe.settings.items():
        if isinstance(value, list | tuple):
            value = tuple(value) if len(value) > 1 else value[0]
        if key not in ("name", "parameter_prefix") and value is not False:
            arguments.append(repr(value) if len(arguments) < 2 else f"{key}={value!r}")
    return f"{type(ansatz).__name__}({', '.join(arguments)})"


def check_ansatz(ansatz: object) -> None:
    """Refuse what is neither a circuit, a dict of circuits nor `None`."""
    for each in ansatz.values() if isinstance(ansatz, Mapping) else [ansatz]:
        if each is not None and not isinstance(each, QuantumCircuit):
            raise InputError(
                "ansatz must be a QuantumCircuit such as RealZGRQFT(5, 3), a dict of circuits by "
                f"field, or None to have one chosen; got {each!r:.80}."
            )


def assign_models(
    ansatz: Any,
    problem: PDEProblem,
    plan: Plan,
    samples: Samples,
    is_measured: bool,
    holds_tensors: bool,
) -> tuple[dict[str, Representation], list[str]]:
    """Return each family's model, and the fields whose ansatz was chosen for the user.

    Unless the run `holds_tensors`, a matrix product is trained as any circuit is.
    """
    specs = {field: plan.specs[previous(field)] for field in plan.fields}
    specs |= {s.family: s for s in plan.specs.values() if s.family not in specs}
    given = dict(ansatz) if isinstance(ansatz, Mapping) else dict.fromkeys(plan.fields, ansatz)
    if unknown := [name for name in given if name not in specs]:
        raise InputError(
            f"ansatz has an entry for {unknown[0]!r}, which is no state of this problem. Its "
            f"states are: {', '.join(specs)}."
        )
    chosen = [field for field in plan.fields if given.get(field) is None]
    if chosen:
        mode_qubits = _mode_qubits(problem, plan, samples, is_measured)
        if (
            holds_tensors
            and not is_measured
            and (bond := _needed_bond(problem, plan, samples, chosen, mode_qubits))
        ):
            given |= {field: _matrix_product(problem, specs[field], bond) for field in chosen}
    swept = _swept_families(plan, specs, given) if holds_tensors else set()
    models: dict[str, Representation] = {}
    shared: dict[Any, Representation] = {}
    for family, spec in specs.items():
        circuit = given.get(family)
        if circuit is None and family not in chosen:
            parent = models[spec.parent]
            if spec.is_complex and parent.is_real and (own := staircase_of(parent.ansatz)):
                circuit = given[family] = _matrix_product(problem, spec, own.bond)
            elif parent.takes_lift or (spec.is_complex and parent.is_real):
                mode_qubits = [(count - 1).bit_length() for count in parent.resolution]
            else:
                models[family] = parent
                continue
        key = (
            (id(circuit), family in swept)
            if circuit is not None
            else (*mode_qubits, *bases_of(spec), spec.is_complex)
        )
        if key not in shared:
            # A copy keeps the result whole if the user goes on to change the circuit.
            circuit = _spectral(problem, spec, mode_qubits) if circuit is None else circuit.copy()
            _check_size(family, circuit, problem)
            shared[key] = model_for(circuit, samples.shape, in_angles=family not in swept)
        models[family] = shared[key]
        if spec.is_complex and models[family].is_real:
            kind = "MatrixProduct" if staircase_of(models[family].ansatz) else "ZGRQFT, Spectral"
            raise InputError(
                f"{family} is complex, since its equation or data is, but "
                f"{describe(models[family].ansatz)} holds only real values. Use "
                f"{kind}Ansatz(..., complex_valued=True), or ansatz=None."
            )
    return models, chosen


def _swept_families(
    plan: Plan, specs: Mapping[str, StateSpec], given: Mapping[str, QuantumCircuit | None]
) -> set[str]:
    """Return the families that are matrix products, and share no fit with any other ansatz."""
    circuits = {
        f: given[f] if given.get(f) is not None else given.get(s.parent) for f, s in specs.items()
    }
    swept = {f for f, circuit in circuits.items() if circuit is not None and staircase_of(circuit)}
    for task in (*plan.observe, *plan.advance):
        together = {name.family for name in task.unknowns} if isinstance(task, Fit) else set()
        swept -= set() if together <= swept else together
    return swept


def _needed_bond(
    problem: PDEProblem, plan: Plan, samples: Samples, chosen: list[str], mode_qubits: list[int]
) -> int:
    """Return the bond of a matrix product if it holds data that a series cannot, or else 0."""
    layout = layout_of(problem.grid)
    if tuple(mode_qubits) == layout.qubits or len(chosen) < len(plan.fields):
        return 0
    missed = {}
    harmless = 2 * _GUESS_MISSES if statement_of(problem).is_steady else _SERIES_MISSES
    for field in chosen:
        spec = plan.specs[previous(field)]
        series = model_for(_spectral(problem, spec, mode_qubits), layout.shape)
        if is_small(problem.grid) or len(mode_qubits) == 1:
            missed[field] = read_in(problem, field, series, spec, np.random.default_rng(0))[1]
        elif (share := _missed_on_lines(problem, field, series, samples.lift(spec))) < harmless:
            # No line is likely to meet a peak that is narrow along every axis.
            sizing = Sizing(problem.grid, problem.t_span[:1])
            missed[field] = sizing.known(statement_of(problem).initial[field]).missed
        else:
            missed[field] = share
    rough = _rough_functions(problem, plan)
    shares = [share for share in missed.values() if share >= harmless] + list(rough.values())
    if not shares:
        return 0
    # A known function multiplies the bonds of every product, so it must be held by a small one.
    known, numbers = KnownTrains(problem.grid, _NARROWEST_BOND), {"t": problem.t_span[-1]}
    bonds, losses = zip(*(bond_for(problem, f, _HELD, _WIDEST_BOND) for f in chosen), strict=True)
    if any(known(formula, numbers).loss > _SERIES_MISSES for formula in rough):
        shares = shares[: -len(rough)]
    if not shares:
        return 0
    bond = min(max(2 * max(bonds), _NARROWEST_BOND), _WIDEST_BOND)
    return bond if max(losses) < max(shares) / 2 else 0


def _rough_functions(problem: PDEProblem, plan: Plan) -> dict[sympy.Expr, float]:
    """Return the sources and coefficients that no series holds, with the share that it misses.

    A matrix product holds waves of two cells, so it is no help to an explicit scheme.
    """
    fits = (task for task in plan.advance if isinstance(task, Fit))
    if all(fit.is_explicit for fit in fits if fit.unknowns[0].family in plan.fields):
        return {}
    sizing = Sizing(problem.grid, problem.t_span)
    for node in (node for tree in plan.trees for node in tree.walk()):
        if isinstance(node, Data) and not (node.is_uniform or node.speeds):
            sizing.known(node.formula)
    # Where every point can be held, a jump costs a series little, and only a bulk is lost.
    harmless = _GUESS_MISSES if sizing.is_affordable else _SERIES_MISSES / 2
    return {formula: share for formula, share in sizing.missed.items() if share > harmless}


def _missed_on_lines(
    problem: PDEProblem, field: str, series: Representation, lift: Lift | None
) -> float:
    """Estimate the share of initial data beyond a series' modes, from lines along each axis."""
    layout, rng, square = layout_of(problem.grid), np.random.default_rng(0), 0.0
    for axis, modes in enumerate(series.basis):
        count = min(modes.size, 2 * _WIDEST_AXIS)
        positions = [rng.integers(size, size=(_LINES, 1)) for size in layout.shape]
        positions[axis] = _probes(modes.size, count, layout.walled[axis])[None]
        values = np.broadcast_to(initial_at(problem, field, positions), (_LINES, count))
        rest = values - (0 if lift is None else lift.at(positions))
        held = Modes(modes.kind, count, min(modes.count, count)).analyze(rest)
        lost = np.linalg.norm(rest) ** 2 - np.linalg.norm(held) ** 2
        square += max(lost, 0) / (np.linalg.norm(values) or np.linalg.norm(rest) or 1) ** 2
    return math.sqrt(square)


def _matrix_product(problem: PDEProblem, spec: StateSpec, bond: int) -> MatrixProductAnsatz:
    return MatrixProductAnsatz(layout_of(problem.grid).qubits, bond, complex_valued=spec.is_complex)


def _check_size(family: str, circuit: QuantumCircuit, problem: PDEProblem) -> None:
    needed = layout_of(problem.grid).qubits
    series = series_of(circuit)
    have = tuple(size.bit_length() - 1 for size in series.shape) if series else circuit.num_qubits
    if have == (needed if series else sum(needed)):
        return
    mirror = " (a mirror axis takes one more)" * (
        layout_of(problem.grid).shape != problem.grid.shape
    )
    wanted = needed if series and len(needed) > 1 else sum(needed)
    raise InputError(
        f"The ansatz for {family}, {describe(circuit)}, has {circuit.num_qubits} qubits, but the "
        f"grid needs {' + '.join(map(str, needed))}{mirror}. Use num_qubits={wanted}, or "
        "ansatz=None."
    )


def bases_of(spec: StateSpec) -> list[str]:
    """Name the basis of each axis whose modes meet a state's walls."""
    return [
        _BASES[tuple(-1 if g.reflection < 0 else 1 for g in walls)] if walls else "fourier"
        for walls in spec.walls
    ]


def _spectral(problem: PDEProblem, spec: StateSpec, mode_qubits: list[int]) -> SpectralAnsatz:
    qubits = layout_of(problem.grid).qubits
    return SpectralAnsatz(qubits, mode_qubits, bases_of(spec), complex_valued=spec.is_complex)


def keeps_modes(plan: Plan) -> bool:
    """Whether a step maps each mode of a matching basis to that mode alone."""
    tasks = (*plan.observe, *plan.advance)
    trees = plan.trees
    if any(isinstance(task, Approximation) for task in tasks) or any(t.has_diagonal for t in trees):
        return False
    is_walled = any(walls for spec in plan.specs.values() for walls in spec.walls)
    if is_walled and len({tuple(bases_of(spec)) for spec in plan.specs.values()}) > 1:
        return False
    for node in (node for tree in trees for node in tree.walk()):
        is_source = isinstance(node, Data) and (is_walled or not node.is_uniform)
        is_mixing = (
            isinstance(node, Differenced) and node.stencil.corners and node.stencil.kind != "second"
        )
        if is_source or is_mixing or isinstance(node, Edge):
            return False
    return True


def _mode_qubits(problem: PDEProblem, plan: Plan, samples: Samples, is_measured: bool) -> list[int]:
    """Take the modes that the data needs and, if the equation makes more, all that are cheap.

    Exact runs pay little for a mode, but on a device each one costs circuits at every step.
    """
    tolerance, budget = (5e-3, 2**9) if is_measured else (0, 2**16)
    needed = np.ones(len(samples.shape), dtype=int)
    layout, grid = layout_of(problem.grid), problem.grid
    probed = layout_of(grid if is_small(grid) else capped(grid, _PROBED_QUBITS)).shape
    probed = tuple(count if is_small(grid) else min(count, 2 * _WIDEST_AXIS) for count in probed)
    positions = np.ix_(*map(_probes, samples.shape, probed, layout.walled))
    for field in plan.fields:
        values = (
            layout.mirrored(problem.initial[field])
            if is_small(grid)
            else np.broadcast_to(initial_at(problem, field, positions), probed)
        )
        lift = samples.lift(spec := plan.specs[previous(field)])
        rest = values - (0 if lift is None else lift.at(positions))
        # A ripple matters however large the constant beneath it, down to rounding.
        allowed = max(
            tolerance * np.linalg.norm(values - values.mean()), 1e-13 * np.linalg.norm(values)
        )
        if statement_of(problem).is_steady:
            allowed = _GUESS_MISSES * np.linalg.norm(rest)
        for axis, basis in enumerate(bases_of(spec)):
            needed[axis] = max(needed[axis], _modes_needed(rest, axis, basis, allowed))
    known = {n for tree in plan.trees for n in tree.walk() if isinstance(n, Data)}
    for data in known:
        # Sources and coefficients need not be smooth, so only the bulk of each must fit.
        values = np.broadcast_to(samples.at(data, positions), probed)
        for axis, walled in enumerate(layout.walled if not data.is_uniform else ()):
            bulk = _modes_needed(
                values, axis, "cosine" if walled else "fourier", 0.2 * np.linalg.norm(values)
            )
            needed[axis] = max(needed[axis], bulk)
    counts = needed
    if not keeps_modes(plan):
        roomy = np.where(np.array(samples.shape) <= _COMPLETE_AXIS, _COMPLETE_AXIS, 256)
        if len(roomy) == 1 and (
            problem.advection == "upwind" or any(has_jumps(d.formula) for d in known)
        ):
            # A series converges slowly to a shock or a kink.
            roomy[:] = _WIDEST_AXIS
        # A mesh grows with the modes of every axis at once.
        roomy = roomy if is_small(grid) or len(roomy) == 1 else np.minimum(roomy, 64)
        counts = (
            np.maximum(2 * needed, 32 if len(needed) == 1 else 8)
            if is_measured
            else np.maximum(8 * needed, roomy)
        )
    counts = np.minimum(np.minimum(counts, _WIDEST_AXIS), samples.shape)
    if not is_small(grid):
        # A mesh's tables grow as the square of the modes.
        counts, budget = np.minimum(counts, _WIDEST_AXIS // 2), min(budget, 2**14)
    while math.prod(counts.tolist()) > budget:
        counts[np.argmax(counts / np.sqrt(needed))] //= 2
    return [int(count).bit_length() - 1 for count in counts]


def _probes(size: int, count: int, is_walled: bool) -> np.ndarray:
    """Return the positions of a coarser axis's points."""
    return (np.arange(count) + is_walled / 2) * (size / count) - is_walled / 2


def _modes_needed(values: np.ndarray, axis: int, basis: str, allowed: float) -> int:
    size = values.shape[axis]
    modes = Modes(basis, size, min(size, _WIDEST_AXIS))
    energies = (np.abs(modes.analyze(values.swapaxes(axis, -1))) ** 2).reshape(-1, modes.count)
    tails = np.cumsum(energies.sum(axis=0)[::-1])[::-1]
    if np.vdot(values, values).real - tails[0] > max(allowed**2, 1e-12 * tails[0]):
        return modes.count
    count = int(np.count_nonzero(tails > allowed**2))
    # A cosine needs its sine beside it, or a derivative would leave the basis.
    count |= basis == "fourier"
    return int(2 ** max(count - 1, 1).bit_length())
