"""Ancilla-free circuits that turn a mode's number into the mode, along one axis.

Every basis goes through one QFT. A real mode is a pair of opposite frequencies, so its register
holds a magnitude and, above it, a sign qubit that is put in superposition. The cell-centred bases
are Fourier series in l + ¼, where l lists the even points upwards and then the odd ones downwards.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache
from math import pi, tau

import numpy as np
from qiskit.circuit import CircuitInstruction, QuantumCircuit
from qiskit.circuit.library import PhaseGate

from .._numerics.series.modes import Modes
from .._numerics.simulator.skeleton import Op
from ._gate import LazyGate
from ._synthesis import (
    add_cheaply,
    fan_out,
    flip,
    fourier_transform,
    global_phase,
    phase_on,
    rotate_on,
    signed_weights,
)

_LABELS = {
    "exponential": "QFT",
    "fourier": "Real QFT",
    "cosine": "Cosine",
    "sine": "Sine",
    "quarter_wave": "Quarter cosine",
    "quarter_wave_sine": "Quarter sine",
}


class Transform:
    """The circuit for one axis's modes, and where it expects their coefficients.

    Attributes:
        modes: The basis.
        inputs: The qubits that hold the coefficients, least significant first.
        order: The mode that each value of those qubits stands for. A Fourier series with an odd
            count has one value to spare, which stands for mode `count`.
    """

    def __init__(self, modes: Modes) -> None:
        self.modes = modes
        self.num_qubits = n = modes.size.bit_length() - 1
        self._levels = m = (modes.count - 1).bit_length()
        kind = modes.kind
        self._is_centred = kind not in ("fourier", "exponential")
        self._points = [*range(1, n), 0] if self._is_centred else list(range(n))
        self._bits = bits = self._points[::-1]
        # The upper half of a complete cell-centred basis aliases to the lower half's frequencies.
        self._is_folded = self._is_centred and (m == n or (kind == "sine" and m == n - 1))

        index, size = np.arange(2**m), modes.size
        if m > 0 and (kind == "fourier" or (self._is_centred and m == n)):
            self.inputs = [bits[m - 1], *bits[: m - 1]]
            k, is_sine = index >> 1, index & 1
        else:
            self.inputs = bits[:m]
            k, is_sine = index, np.zeros_like(index)

        # X gates move the first mode to input 0, so that zero angles prepare it.
        if kind == "fourier":
            self.order = np.where(k > 0, 2 * k - 1 + is_sine, is_sine * (2**m - 1))
        elif not self._is_folded:
            self.order = index
        elif kind == "cosine":
            self.order = np.where(is_sine, np.where(k > 0, size - k, size // 2), k)
        elif kind == "sine":
            k = (k ^ 1) % (size // 2)
            self.order = np.where(is_sine, size - 1 - k, (k - 1) % (size // 2))
        else:
            self.order = np.where(is_sine, size - 1 - k, k)

    @cached_property
    def ops(self) -> list[Op]:
        """The elementary gates."""
        kind = self.modes.kind
        if kind == "exponential":
            return fourier_transform(self._points, self._levels)
        if kind == "fourier":
            ops, width = self._fourier_frequencies()
            return ops + fourier_transform(self._points, width)

        is_quarter_wave = kind.startswith("quarter")
        ops, width = self._half_frequencies() if is_quarter_wave else self._whole_frequencies()
        step = tau / self.modes.size
        for wire, weight in zip(self._bits, signed_weights(width), strict=False):
            ops.append(Op("p", (wire,), step * weight / 4))
        ops += fourier_transform(self._points, width)
        if is_quarter_wave:
            ops += [Op("p", (wire,), step * 2**i / 2) for i, wire in enumerate(self._points)]
            ops += global_phase(step / 8, 0)
        if kind in ("sine", "quarter_wave"):
            # These are odd about the upper face, in which the odd points are reflected.
            ops.append(Op("p", (0,), pi))
        return ops + fan_out(0, range(1, self.num_qubits))

    def _fourier_frequencies(self) -> tuple[list[Op], int]:
        """Return gates that leave signed frequencies for the QFT, and the bits those take."""
        m, bits = self._levels, self._bits
        if m == 0:
            return [], 0
        ops = [Op("p", (bits[m - 1],), pi / 2), *self._pair(m - 1)]
        if self.modes.count % 2:
            return ops, m
        # The last mode is a cosine without its sine. It sits at −2^(m−1), with a phase of i.
        last = 2 ** (m - 1)
        if m == self.num_qubits:
            return ops + phase_on(last, bits, -pi / 2), m
        ops.append(Op("ry", (bits[m],), -pi / 4))
        ops += rotate_on(last, bits[:m], "rz", pi, bits[m])
        return [*ops, Op("ry", (bits[m],), pi / 4), Op("cx", (bits[m - 1], bits[m]))], m + 1

    def _whole_frequencies(self) -> tuple[list[Op], int]:
        """Do the same for the cosines and sines."""
        n, m, bits = self.num_qubits, self._levels, self._bits
        is_sine = self.modes.kind == "sine"
        if self._is_folded:
            ops = flip(sorted({bits[0], bits[-1]})) if is_sine else []
            ops += [Op("p", (bits[-1],), pi / 2), *self._pair(n - 1)]
            return ops + phase_on(2 ** (n - 1), bits, -pi / 4), n
        if not is_sine:
            return (self._pair(m), m + 1) if m else ([], 0)
        # Sine i has the frequencies i + 1 and NOT i.
        magnitude, sign = bits[: m + 1], bits[m + 1]
        ops = [*flip([sign]), *_mix(sign), *flip([sign])]
        ops += add_cheaply(1, magnitude, sign, bits[m + 2 :])
        return [*ops, *flip([sign]), *fan_out(sign, magnitude)], m + 2

    def _half_frequencies(self) -> tuple[list[Op], int]:
        """Do the same for the quarter waves, whose frequencies are i + ½ and (NOT i) + ½."""
        top = min(self._levels, self.num_qubits - 1)
        sign = self._bits[top]
        ops = flip([sign]) if self.modes.kind == "quarter_wave_sine" else []
        return [*ops, *_mix(sign), *fan_out(sign, self._bits[:top])], top + 1

    def _pair(self, top: int) -> list[Op]:
        """Split each magnitude k but 0 into k and −k, with bit `top` as the sign."""
        magnitude, sign = self._bits[:top], self._bits[top]
        if not magnitude:
            return []
        ops = [Op("ry", (sign,), pi / 2), *rotate_on(0, magnitude, "ry", -pi / 2, sign)]
        if top > 1:
            ops += fan_out(sign, magnitude) + add_cheaply(1, magnitude, sign, self._bits[top + 1 :])
        return ops


def _mix(sign: int) -> list[Op]:
    """Turn |0⟩ into a cosine's two frequencies, and |1⟩ into a sine's."""
    return [Op("p", (sign,), pi / 2), Op("ry", (sign,), pi / 2)]


@lru_cache(maxsize=64)
def transform(kind: str, num_qubits: int, count: int) -> Transform:
    """Return the one shared transform for these modes, so that their tables are built once."""
    return Transform(Modes(kind, 2**num_qubits, count))


class TransformGate(LazyGate):
    """One axis's transform as a gate."""

    def __init__(self, kind: str, num_qubits: int, count: int) -> None:
        super().__init__(f"qvpde_{kind}_transform", num_qubits, [], label=_LABELS[kind])
        self._key = (kind, num_qubits, count)

    def _qvpde_ops(self) -> list[Op]:
        return list(transform(*self._key).ops)


def shifted_spectrum(
    state: QuantumCircuit, qubits: Sequence[int], shift: int
) -> QuantumCircuit | None:
    """Return the state shifted along an axis by phases alone, or `None` if that is not possible.

    It is possible where the state ends, on those qubits, in a complex Fourier series' transform:
    a shift only turns each wave's phase.
    """
    wires = tuple(state.qubits[i] for i in qubits)
    touching = [i for i, each in enumerate(state.data) if not set(wires).isdisjoint(each.qubits)]
    if not touching or (last := state.data[touching[-1]]).qubits != wires:
        return None
    if not isinstance(last.operation, TransformGate) or last.operation._key[0] != "exponential":
        return None
    inputs = [wires[i] for i in transform(*last.operation._key).inputs]
    fresh = set(wires).difference(inputs)
    if any(not fresh.isdisjoint(state.data[i].qubits) for i in touching[:-1]):
        return None
    shifted, size = state.copy(), 2 ** len(wires)
    for wire, weight in zip(inputs, signed_weights(len(inputs)), strict=True):
        turn = PhaseGate(tau * (weight * shift % size / size))
        shifted.data.insert(touching[-1], CircuitInstruction(turn, [wire]))
    return shifted
