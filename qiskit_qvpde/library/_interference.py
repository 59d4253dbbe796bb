"""The gates with which two states of one ansatz, or one and the uniform state, interfere."""

from __future__ import annotations

from collections.abc import Sequence

from .._numerics.simulator.skeleton import Angle, Op, Skeleton, count_cx, invert, relabel
from ._branches import Branches
from ._transforms import transform


def interference_ops(
    skeleton: Skeleton,
    angles: Sequence[Angle],
    reference: Sequence[Angle] | None,
    phase: Angle,
    bases: Sequence[tuple[str, Sequence[int]]],
) -> list[Op]:
    """Prepare |0⟩|reference⟩ + exp(i·phase)·|1⟩|state⟩, and turn the control, qubit 0, by H.

    Args:
        skeleton: The ansatz.
        angles: The state's values for its varying rotations.
        reference: The same for the reference, or `None` for the uniform state.
        phase: The phase between the two branches.
        bases: Each basis to turn the data into, with the data qubits that it acts on.
    """
    data = range(1, 1 + skeleton.num_qubits)
    active = relabel(skeleton.with_angles(angles), data)

    def beside(idle: Sequence[Angle]) -> Branches:
        branches = Branches(data.stop)
        branches.choose(relabel(skeleton.with_angles(idle), data), active, data)
        return branches

    if reference is not None:
        branches = beside(reference)
    else:
        options = [Branches(data.stop)]
        options[0].run(active)
        if sum(op.name != "cx" for op in active) == len(angles):
            # At zero angles such a skeleton leaves every qubit at 0.
            options.append(beside([0.0] * len(angles)))
        for option in options:
            option.spread(data)
        branches = min(options, key=lambda option: count_cx(option.ops))
    for kind, wires in bases:
        modes = transform(kind, len(wires), 2 ** len(wires))
        branches.fraction(relabel(invert(modes.ops), [1 + wire for wire in wires]))
    return [Op("h", (0,)), *branches.ops, Op("rz", (0,), phase + branches.phase), Op("h", (0,))]
