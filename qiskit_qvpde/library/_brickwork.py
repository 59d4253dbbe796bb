"""Prepare any state of a few qubits by CX gates between neighbours on a line.

A tree of rotations spends one CX on each angle, and most of them join distant qubits. Here each CX
is followed by two angles, or four for a complex state, so about half or a quarter as many reach
every state. No formula gives those angles: Levenberg-Marquardt iteration finds them.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import cycle, islice
from typing import Any

import numpy as np

from .._errors import QVPDEError
from .._numerics.simulator.skeleton import Op

# The CX gates for each number of qubits. Counting angles allows about a quarter fewer, but the
# iteration then stalls on smooth functions, which are nearly product states.
NUM_CX = {3: 3, 4: 9, 5: 19, 6: 40}
# It would take 10¹⁴ shots to see this distance from the wanted state.
_TOLERANCE = 1e-7
_MAX_STARTS, _MAX_ITERATIONS = 100, 100
# Iterates are rounded to a fraction of their error. Otherwise the last digits in which two
# machines differ would grow, and a resumed run would not recognize its paid circuits.
_GRAIN, _FINEST_GRAIN = 2.0**-6, 2.0**-25


def brickwork_ops(angles: Sequence[Any], wires: Sequence[int], is_real: bool) -> list[Op]:
    """Return the gates on `wires`, least significant first."""
    remaining = iter(angles)
    return [
        Op(name, tuple(wires[qubit] for qubit in qubits), None if name == "cx" else next(remaining))
        for name, qubits in _layout(len(wires), is_real)
    ]


def num_angles(num_qubits: int, is_real: bool) -> int:
    """Return the number of rotations."""
    return sum(name != "cx" for name, _ in _layout(num_qubits, is_real))


def brickwork_angles(state: np.ndarray, is_real: bool) -> np.ndarray:
    """Return angles that prepare a unit vector."""
    num_qubits, rng = len(state).bit_length() - 1, np.random.default_rng(0)
    if not np.isfinite(state).all():
        return np.full(num_angles(num_qubits, is_real), np.nan)
    for _ in range(_MAX_STARTS):
        angles = rng.uniform(-np.pi, np.pi, num_angles(num_qubits, is_real))
        for _ in range(_MAX_ITERATIONS):
            columns = _state_and_derivatives(num_qubits, is_real, angles)
            columns[:, 0] -= state
            columns = columns if is_real else np.vstack([columns.real, columns.imag])
            residual, jacobian = columns[:, 0], columns[:, 1:]
            if (error := np.linalg.norm(residual)) < _TOLERANCE:
                return angles
            # Every step is taken: to insist on descent would crawl along curved valleys.
            q, r = np.linalg.qr(np.vstack([jacobian.T, error / 4 * np.eye(len(residual))]))
            angles = angles - q[: len(angles)] @ np.linalg.solve(r.T, residual)
            grain = max(_GRAIN * 2.0 ** np.floor(np.log2(error)), _FINEST_GRAIN)
            angles = np.round(angles / grain) * grain
    raise QVPDEError(
        f"No angles were found that load a state of {num_qubits} qubits, from {_MAX_STARTS} "
        "starts. This batch was not sent. Use construction='folded', which needs no such search."
    )


@cache
def _layout(num_qubits: int, is_real: bool) -> list[tuple[str, tuple[int, ...]]]:
    """List the gates. After a CX, only rotations that do not commute with it add anything."""
    on_control, on_target = (["ry"], ["ry"]) if is_real else (["ry", "rz"], ["ry", "rx"])
    gates: list[tuple[str, tuple[int, ...]]] = [
        (name, (qubit,)) for qubit in range(num_qubits) for name in on_control
    ]
    bonds = cycle([*range(0, num_qubits - 1, 2), *range(1, num_qubits - 1, 2)])
    for low in islice(bonds, NUM_CX[num_qubits]):
        gates.append(("cx", (low, low + 1)))
        gates += [(name, (low,)) for name in on_control]
        gates += [(name, (low + 1,)) for name in on_target]
    return gates


@cache
def _generators(num_qubits: int, is_real: bool) -> list[tuple[np.ndarray, np.ndarray | None]]:
    """Return each CX as a permutation, and each rotation's −i·Pauli as one with factors."""
    index, found = np.arange(2**num_qubits), list[tuple[np.ndarray, np.ndarray | None]]()
    for name, qubits in _layout(num_qubits, is_real):
        bits, flipped = index >> qubits[0] & 1, index ^ 1 << qubits[-1]
        if name == "cx":
            found.append((np.where(bits, flipped, index), None))
        else:
            factors = {"rx": [-1j, -1j], "ry": [-1.0, 1.0], "rz": [-1j, 1j]}[name]
            found.append((index if name == "rz" else flipped, np.array(factors)[bits, None]))
    return found


def _state_and_derivatives(num_qubits: int, is_real: bool, angles: np.ndarray) -> np.ndarray:
    """Return the state in column 0, and its derivative by each angle in the others."""
    columns = np.zeros((2**num_qubits, 1 + len(angles)), float if is_real else complex)
    columns[0, 0], done = 1, 0
    cosines, sines = np.cos(angles / 2), np.sin(angles / 2)
    for order, factors in _generators(num_qubits, is_real):
        if factors is None:
            columns = columns[order]
            continue
        live = columns[:, : done + 1]
        live[:] = cosines[done] * live + sines[done] * factors * live[order]
        done += 1
        columns[:, done] = factors[:, 0] * columns[order, 0] / 2
    return columns
