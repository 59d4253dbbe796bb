"""Which ansatz holds which state: the user's, checked, or one chosen from the problem."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy
from qiskit.circuit import QuantumCircuit

from .._ansatz.models import model_for
from .._ansatz.representation import Representation
from .._compiler.identity import previous
from .._compiler.nodes import Data, Differenced, Edge
from .._compiler.plan import Approximation, Fit, Plan, StateSpec
from .._errors import InputError
from .._numerics.series.modes import PARITIES, Modes
from .._problem.formulas import has_jumps
from .._problem.grid import capped, is_small, layout_of
from .._problem.problem import PDEProblem, statement_of
from ..library import MatrixProductAnsatz, SpectralAnsatz
from ..library._matrix_product import staircase_of
from ..library._recipe import recipe_of
from ..library._series import series_of
from .known_trains import KnownTrains
from .lifts import Lift
from .read_in import bond_for, initial_at, read_in
from .samples import Samples
from .sizing import Sizing
from .unmatched_walls import suits_matrix_product, thinnest_bound_layer, unmatched_axes

_BASES: dict[tuple[int, ...], str] = {parities: kind for kind, parities in PARITIES.items()}

# The shares of a function that a series may miss. A guess only starts a search, and a source or a
# coefficient is smoothed by the equation, so the bulk of those is enough.
_DATA_MISSED_ON_DEVICE, _BULK_MISSED, _ROUNDING = 5e-3, 0.2, 1e-13
# Where the equation makes new modes: how many times the data's own to take, and the fewest.
_EXACT_HEADROOM, _DEVICE_HEADROOM = 8, 2
_FEWEST_EXACT_MODES, _FEWEST_MESHED_MODES = 256, 64
_FEWEST_DEVICE_MODES_1D, _FEWEST_DEVICE_MODES = 32, 8
# An axis of this many points costs little more to hold whole.
_COMPLETE_AXIS = 512
# The most modes along an axis, and in all. A mesh's tables grow as the square of the modes.
MOST_AXIS_MODES, MOST_MESHED_AXIS_MODES = 1024, 512
_MOST_MODES, _MOST_MESHED_MODES, _MOST_DEVICE_MODES = 2**16, 2**14, 2**9
# A layer bound to a wall is held to about 2 % by this many modes for each decay length.
_MODES_PER_DECAY_LENGTH = 16

# A series gives way to a matrix product if it misses these shares of the initial data, of a guess,
# or of a source or coefficient on a grid too large to hold.
_DATA_MISSED, _GUESS_MISSED, _MESHED_FUNCTION_MISSED = 2e-3, 0.4, 1e-3
# The bond is twice one that holds the data to this fraction, within these limits.
_BOND_MISSES, _NARROWEST_BOND, _WIDEST_BOND = 1e-5, 16, 64

# A large grid's data is read at this many qubits' worth of points, and on this many lines.
_PROBED_QUBITS, _PROBED_LINES = 20, 256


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
            given |= {field: matrix_product(problem, specs[field], bond) for field in chosen}
    swept = _swept_families(plan, specs, given) if holds_tensors else set()
    models: dict[str, Representation] = {}
    shared: dict[Any, Representation] = {}
    for family, spec in specs.items():
        circuit = given.get(family)
        if circuit is None and family not in chosen:
            parent = models[spec.parent]
            if spec.is_complex and parent.is_real and (own := staircase_of(parent.ansatz)):
                circuit = given[family] = matrix_product(problem, spec, own.bond)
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
            circuit = spectral(problem, spec, mode_qubits) if circuit is None else circuit.copy()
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


def is_iterated(ansatz: Any) -> bool:
    """Whether any of the user's circuits is neither a series nor a matrix product."""
    circuits = ansatz.values() if isinstance(ansatz, Mapping) else [ansatz]
    return any(not (c is None or series_of(c) or staircase_of(c)) for c in circuits)


def calls_for_matrix_product(problem: PDEProblem, plan: Plan, samples: Samples) -> bool:
    """Whether a problem's data or walls are beyond the series that an exact run would take."""
    mode_qubits = _mode_qubits(problem, plan, samples, False)
    return bool(_needed_bond(problem, plan, samples, list(plan.fields), mode_qubits))


def _needed_bond(
    problem: PDEProblem, plan: Plan, samples: Samples, chosen: list[str], mode_qubits: list[int]
) -> int:
    """Return the bond of a matrix product if it holds what a series cannot, or else 0."""
    qubits = layout_of(problem.grid).qubits
    if tuple(mode_qubits) == qubits or len(chosen) < len(plan.fields):
        return 0
    harmless = _GUESS_MISSED if statement_of(problem).is_steady else _DATA_MISSED
    missed = (_missed_data(problem, plan, samples, f, mode_qubits, harmless) for f in chosen)
    shares = [fraction for fraction in missed if fraction >= harmless]
    # A matrix product holds waves of two cells, so it is no help to an explicit scheme.
    if not is_explicit(plan):
        rough = _rough_functions(problem, plan)
        misses_wall = any(mode_qubits[k] < qubits[k] for k in unmatched_axes(problem, plan))
        # A known function multiplies the bonds of every product, so it must be held by a small one.
        known, numbers = KnownTrains(problem.grid, _NARROWEST_BOND), {"t": problem.t_span[-1]}
        if all(known(formula, numbers).loss <= _DATA_MISSED for formula in rough):
            shares += rough.values()
            if misses_wall and suits_matrix_product(problem, plan):
                shares.append(harmless)
    if not shares:
        return 0
    needs = (bond_for(problem, field, _BOND_MISSES, _WIDEST_BOND) for field in chosen)
    bonds, losses = zip(*needs, strict=True)
    bond = min(max(2 * max(bonds), _NARROWEST_BOND), _WIDEST_BOND)
    return bond if max(losses) < max(shares) / 2 else 0


def is_explicit(plan: Plan) -> bool:
    """Whether a step solves no equation for an evolving field."""
    fits = (task for task in plan.advance if isinstance(task, Fit))
    return all(fit.is_explicit for fit in fits if fit.unknowns[0].family in plan.fields)


def _missed_data(
    problem: PDEProblem,
    plan: Plan,
    samples: Samples,
    field: str,
    mode_qubits: list[int],
    harmless: float,
) -> float:
    """Return the fraction of a field's initial data that a series misses."""
    spec = plan.specs[previous(field)]
    series = model_for(spectral(problem, spec, mode_qubits), samples.shape)
    if is_small(problem.grid) or len(mode_qubits) == 1:
        return read_in(problem, field, series, spec, np.random.default_rng(0))[1]
    if (fraction := _missed_on_lines(problem, field, series, samples.lift(spec))) >= harmless:
        return fraction
    # No line is likely to meet a peak that is narrow along every axis.
    sizing = Sizing(problem.grid, problem.t_span[:1])
    return sizing.known(statement_of(problem).initial[field]).missed


def _rough_functions(problem: PDEProblem, plan: Plan) -> dict[sympy.Expr, float]:
    """Return the sources and coefficients that no series holds, with the fraction missed."""
    sizing = Sizing(problem.grid, problem.t_span)
    for data in _known_functions(plan):
        if not (data.is_uniform or data.scalars):
            sizing.known(data.formula)
    # Where every point can be held, a jump costs a series little, and only a bulk is lost.
    harmless = _BULK_MISSED if sizing.is_affordable else _MESHED_FUNCTION_MISSED
    return {formula: fraction for formula, fraction in sizing.missed.items() if fraction > harmless}


def _missed_on_lines(
    problem: PDEProblem, field: str, series: Representation, lift: Lift | None
) -> float:
    """Estimate the fraction of initial data beyond a series' modes, from lines along each axis."""
    layout, rng, square = layout_of(problem.grid), np.random.default_rng(0), 0.0
    for axis, modes in enumerate(series.basis):
        count = min(modes.size, 2 * MOST_AXIS_MODES)
        positions = [rng.integers(size, size=(_PROBED_LINES, 1)) for size in layout.shape]
        positions[axis] = _probes(modes.size, count, layout.walled[axis])[None]
        values = np.broadcast_to(initial_at(problem, field, positions), (_PROBED_LINES, count))
        rest = values - (0 if lift is None else lift.at(positions))
        held = Modes(modes.kind, count, min(modes.count, count)).analyze(rest)
        lost = np.linalg.norm(rest) ** 2 - np.linalg.norm(held) ** 2
        square += max(lost, 0) / (np.linalg.norm(values) or np.linalg.norm(rest) or 1) ** 2
    return math.sqrt(square)


def matrix_product(problem: PDEProblem, spec: StateSpec, bond: int) -> MatrixProductAnsatz:
    """Return a matrix product for a state."""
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


def spectral(problem: PDEProblem, spec: StateSpec, mode_qubits: list[int]) -> SpectralAnsatz:
    """Return a series whose modes meet a state's walls."""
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
    needed, shape = (
        data_modes(problem, plan, samples, _DATA_MISSED_ON_DEVICE * is_measured),
        samples.shape,
    )
    is_meshed = not is_small(problem.grid)
    if keeps_modes(plan):
        counts = needed
    elif is_measured:
        fewest = _FEWEST_DEVICE_MODES if shape[1:] else _FEWEST_DEVICE_MODES_1D
        counts = np.maximum(_DEVICE_HEADROOM * needed, fewest)
    else:
        counts = np.maximum(_EXACT_HEADROOM * needed, _fewest_exact_modes(problem, plan, shape))
    # More modes would shorten an explicit scheme's stable step.
    for axis in () if is_explicit(plan) else range(len(shape)):
        wanted = min(_MODES_PER_DECAY_LENGTH / thinnest_bound_layer(problem, axis), shape[axis])
        counts[axis] = max(counts[axis], 2 ** (math.ceil(wanted) - 1).bit_length())
    counts = np.minimum(counts, MOST_MESHED_AXIS_MODES if is_meshed else MOST_AXIS_MODES)
    counts = np.minimum(counts, shape)
    while math.prod(counts.tolist()) > most_modes(problem, is_measured):
        # The axis with the most to spare gives way first.
        counts[np.argmax(counts / np.sqrt(needed))] //= 2
    return [int(count).bit_length() - 1 for count in counts]


def most_modes(problem: PDEProblem, is_measured: bool) -> int:
    """Return the most modes in all that a series is given."""
    if is_measured:
        return _MOST_DEVICE_MODES
    return _MOST_MODES if is_small(problem.grid) else _MOST_MESHED_MODES


def _fewest_exact_modes(problem: PDEProblem, plan: Plan, shape: tuple[int, ...]) -> list[int]:
    if shape[1:] and not is_small(problem.grid):
        # A mesh grows with the modes of every axis at once.
        return [_FEWEST_MESHED_MODES] * len(shape)
    has_kink = any(has_jumps(data.formula) for data in _known_functions(plan))
    if not shape[1:] and (problem.advection == "upwind" or has_kink):
        # A series converges slowly to a shock or a kink.
        return [MOST_AXIS_MODES]
    return [size if size <= _COMPLETE_AXIS else _FEWEST_EXACT_MODES for size in shape]


def _known_functions(plan: Plan) -> set[Data]:
    return {node for tree in plan.trees for node in tree.walk() if isinstance(node, Data)}


def data_modes(problem: PDEProblem, plan: Plan, samples: Samples, tolerance: float) -> np.ndarray:
    """Return the modes along each axis that the initial data and the known functions need."""
    needed = np.ones(len(samples.shape), dtype=int)
    layout, grid = layout_of(problem.grid), problem.grid
    probed = layout_of(grid if is_small(grid) else capped(grid, _PROBED_QUBITS)).shape
    probed = tuple(count if is_small(grid) else min(count, 2 * MOST_AXIS_MODES) for count in probed)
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
            tolerance * np.linalg.norm(values - values.mean()), _ROUNDING * np.linalg.norm(values)
        )
        if statement_of(problem).is_steady:
            allowed = _BULK_MISSED * np.linalg.norm(rest)
        for axis, basis in enumerate(bases_of(spec)):
            needed[axis] = max(needed[axis], _modes_needed(rest, axis, basis, allowed))
    for data in (each for each in _known_functions(plan) if not each.is_uniform):
        values = np.broadcast_to(samples.at(data, positions), probed)
        allowed = _BULK_MISSED * np.linalg.norm(values)
        for axis, walled in enumerate(layout.walled):
            basis = "cosine" if walled else "fourier"
            needed[axis] = max(needed[axis], _modes_needed(values, axis, basis, allowed))
    return needed


def _probes(size: int, count: int, is_walled: bool) -> np.ndarray:
    """Return the positions of a coarser axis's points."""
    return (np.arange(count) + is_walled / 2) * (size / count) - is_walled / 2


def _modes_needed(values: np.ndarray, axis: int, basis: str, allowed: float) -> int:
    size = values.shape[axis]
    modes = Modes(basis, size, min(size, MOST_AXIS_MODES))
    energies = (np.abs(modes.analyze(values.swapaxes(axis, -1))) ** 2).reshape(-1, modes.count)
    tails = np.cumsum(energies.sum(axis=0)[::-1])[::-1]
    # A difference of two squared norms keeps only half the digits.
    beyond = np.vdot(values, values).real - tails[0]
    if beyond > max(allowed**2, 10 * _ROUNDING * tails[0]):
        return modes.count
    count = int(np.count_nonzero(tails > allowed**2))
    # A cosine needs its sine beside it, or a derivative would leave the basis.
    count |= basis == "fourier"
    return int(2 ** max(count - 1, 1).bit_length())
