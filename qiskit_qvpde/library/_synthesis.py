"""Small circuits that the gates and ansätze share, each exact in its global phase."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from math import pi, tau
from typing import Any

from qiskit.circuit import QuantumCircuit

from .._numerics.simulator.skeleton import Angle, Op, count_cx, invert, lower, relabel

# Up to here a Gray code's 2^k CX are fewer than those of the linear-size construction.
_MAX_GRAY_CONTROLS = 5


def fan_out(control: int, targets: Sequence[int]) -> list[Op]:
    """Flip every target if the control is set."""
    return [Op("cx", (control, target)) for target in targets]


def flip(wires: Sequence[int], mask: int = -1) -> list[Op]:
    """Flip the wires that the bits of `mask` pick."""
    return [Op("x", (wire,)) for bit, wire in enumerate(wires) if mask >> bit & 1]


def global_phase(angle: Angle, wire: int) -> list[Op]:
    """Multiply by exp(i·angle) with gates, since OpenQASM 3 drops a definition's own phase."""
    return [Op("p", (wire,), 2 * angle), Op("rz", (wire,), -2 * angle)]


def gray_walk(name: str, angles: Sequence[Any], controls: Sequence[int], target: int) -> list[Op]:
    """Rotate by each angle in turn, with CX gates that walk a Gray code between them.

    Angle i acts with the sign of the parity of the controls in i XOR (i >> 1). The walk ends with
    the last control added to the target, so one more CX from it closes the multiplexer.
    """
    ops = [Op(name, (target,), angles[0])]
    for i in range(1, len(angles)):
        ops.append(Op("cx", (controls[(i & -i).bit_length() - 1], target)))
        ops.append(Op(name, (target,), angles[i]))
    return ops


def rotate_on(
    value: int, controls: Sequence[int], name: str, angle: float, target: int
) -> list[Op]:
    """Apply RY or RZ where the controls, least significant first, read `value`."""
    count = len(controls)
    if count <= _MAX_GRAY_CONTROLS:
        signs = [(-1) ** ((i ^ i >> 1) & value).bit_count() for i in range(2**count)]
        ops = gray_walk(name, [sign * angle / 2**count for sign in signs], controls, target)
        return ops + [Op("cx", (control, target)) for control in controls[-1:]]
    ops = relabel(_multi_controlled_rz(count, angle), [*controls, target])
    if name == "ry":
        ops = [Op("rx", (target,), pi / 2), *ops, Op("rx", (target,), -pi / 2)]
    return flip(controls, ~value) + ops + flip(controls, ~value)


@lru_cache(maxsize=256)
def _multi_controlled_rz(num_controls: int, angle: float) -> tuple[Op, ...]:
    circuit = QuantumCircuit(num_controls + 1)
    circuit.mcrz(angle, list(range(num_controls)), num_controls)
    ops, phase = lower(circuit)
    return (*(op for op in ops if op.angle != 0), *global_phase(phase, num_controls))


def phase_on(value: int, wires: Sequence[int], angle: float) -> list[Op]:
    """Multiply the one basis state in which the wires read `value` by exp(i·angle)."""
    ops = []
    for top in reversed(range(1, len(wires))):
        sign = 1 if value >> top & 1 else -1
        ops += rotate_on(value, wires[:top], "rz", sign * angle, wires[top])
        angle /= 2
    return [*ops, *flip(wires[:1], ~value), Op("p", (wires[0],), angle), *flip(wires[:1], ~value)]


def signed_weights(num_bits: int) -> list[int]:
    """Return each bit's value in two's complement, least significant first."""
    return [-(2**i) if i == num_bits - 1 else 2**i for i in range(num_bits)]


def fourier_transform(wires: Sequence[int], num_bits: int) -> list[Op]:
    """Turn a signed frequency k into the wave exp(2πi·kj/N)/√N, without swaps.

    Args:
        wires: The bits of j, least significant first. Bit i of k arrives on `wires[-1 - i]`.
        num_bits: The bits of k, in two's complement. The other wires must arrive in |0⟩.
    """
    size, weights = len(wires), signed_weights(num_bits)
    owed = dict.fromkeys(wires, 0.0)
    ops = []
    for bit, target in enumerate(wires):
        if owed[target]:
            ops.append(Op("p", (target,), owed[target]))
        ops.append(Op("h", (target,)))
        total = 0.0
        for i, weight in enumerate(weights[: size - 1 - bit]):
            control, half = wires[-1 - i], pi * weight / 2 ** (size - bit)
            parity = Op("cx", (control, target))
            # A wire that arrived in |0⟩ is now in |+⟩, which its first CX would leave alone.
            if i > 0 or size - bit <= num_bits:
                ops.append(parity)
            ops += [Op("p", (target,), -half), parity]
            owed[control] += half
            total += half
        if total:
            ops.append(Op("p", (target,), total))
    return ops


def add(amount: int, bits: Sequence[int], control: int | None = None) -> list[Op]:
    """Add a constant modulo 2^len(bits) in Fourier space, with no ancilla.

    The two lowest wires, counting the control, stay out of the transform: they only decide what is
    carried into the rest.
    """
    amount, bits = _odd_part(amount, bits)
    if not bits:
        return []
    if control is not None:
        low, high, *rest = control, *bits
        carries = [(b + a * amount) >> 1 for b in (0, 1) for a in (0, 1)]
        last = []
    elif len(bits) > 1:
        low, high, *rest = bits
        carries = [(value + amount) >> 2 for value in range(4)]
        last = flip([low, high], amount)
    else:
        return flip(bits)
    if not rest:
        return [Op("cx", (low, high)), *last]

    wires, size = rest[::-1], 2 ** len(rest)
    transform = fourier_transform(wires, len(wires))
    phases, owed = [], [0.0] * 4
    for bit, target in enumerate(wires):
        table = [tau * (carry * 2**bit % size / size) for carry in carries]
        angles = [
            sum((-1) ** (mask & i).bit_count() * entry for i, entry in enumerate(table)) / 4
            for mask in (0, 1, 3, 2)
        ]
        phases += [*gray_walk("p", angles, [low, high], target), Op("cx", (high, target))]
        owed = [total - angle for total, angle in zip(owed, angles, strict=True)]
    return [
        *transform,
        *phases,
        Op("p", (low,), owed[1]),
        Op("p", (high,), owed[3]),
        Op("cx", (low, high)),
        Op("p", (high,), owed[2]),
        *last,
        *invert(transform),
    ]


def add_by_ladder(
    amount: int, bits: Sequence[int], control: int | None, ancillas: Sequence[int]
) -> list[Op]:
    """Add a constant as signed powers of two, carrying through Toffolis onto clean ancillas.

    The bits that the ancillas do not reach are added in Fourier space.
    """
    ops = []
    amount, bits = _odd_part(amount, bits)
    while bits:
        step = 2 - amount % 4
        if control is None:
            increment = _increment(bits[1:], bits[0], ancillas) + flip(bits[:1])
        else:
            increment = _increment(bits, control, ancillas)
        ops += increment if step > 0 else flip(bits) + increment + flip(bits)
        amount, bits = _odd_part(amount - step, bits)
    return ops


def _increment(bits: Sequence[int], control: int, ancillas: Sequence[int]) -> list[Op]:
    if len(bits) <= 2 or not ancillas:
        return add(1, bits, control)
    # A Toffoli up to a sign that only a set target would feel.
    carry = [Op("ry", (ancillas[0],), pi / 4)]
    for source, angle in ((bits[0], pi / 4), (control, -pi / 4), (bits[0], -pi / 4)):
        carry += [Op("cx", (source, ancillas[0])), Op("ry", (ancillas[0],), angle)]
    rest = _increment(bits[1:], ancillas[0], ancillas[1:])
    return [*carry, *rest, *carry, Op("cx", (control, bits[0]))]


def add_cheaply(
    amount: int, bits: Sequence[int], control: int | None, ancillas: Sequence[int]
) -> list[Op]:
    """Add a constant by whichever construction takes fewer CX with these clean ancillas."""
    ops = add(amount, bits, control)
    if not ancillas:
        return ops
    return min(ops, add_by_ladder(amount, bits, control, ancillas), key=count_cx)


def _odd_part(amount: int, bits: Sequence[int]) -> tuple[int, Sequence[int]]:
    """Leave out the low bits that adding `amount` does not change."""
    amount %= 2 ** len(bits)
    zeros = (amount & -amount).bit_length() - 1 if amount else len(bits)
    return amount >> zeros, bits[zeros:]
