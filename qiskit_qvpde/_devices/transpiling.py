"""The default transpiler, which follows a backend's gates and those that its noise acts on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING

from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import Target, TranspilerError, generate_preset_pass_manager

from .._errors import NoiseWarning, warn
from .._numerics.simulator.skeleton import ELEMENTARY
from .noisy_pairs import on_noisy_pairs
from .primitives import option
from .target_fitting import fitted_to

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel

Rewrite = Callable[[QuantumCircuit], QuantumCircuit]

# Each of these can stand in for CX, or for all one-qubit gates.
_ENTANGLERS = {"cx", "cz", "cy", "ecr", "iswap", "rxx", "ryy", "rzz", "rzx"}
_UNIVERSAL = {"u", "u3", "r"}


@dataclass
class GateVersion:
    """Which rules write a run's circuits in a device's gates. A device and its runner share one.

    A paid job is known by its gates, and a damping factor holds only for the gates that it was
    measured on. So journals and checkpoints store the number, and a resumed run keeps to it. Files
    that store none are of version 1, which is Qiskit's optimization level 1 or IonQ's gates one
    for one. Version 2 has partial angles, and its own routing and choice of qubits.
    """

    number: int = 2

    def keep_to(self, stored: int | None) -> None:
        """Go back to the version under which a run began."""
        self.number = min(self.number, stored or 1)


def transpiler_for(
    backend: BackendV2 | None,
    noise: NoiseModel | None = None,
    gates: GateVersion | None = None,
    primitive: object = None,
) -> Rewrite:
    """Return a reproducible transpiler whose output does not depend on any angle's value.

    Args:
        backend: What runs the circuits, or `None` for a primitive that takes any gate.
        noise: A noise model that outranks the backend's own.
        gates: The run's version of the rules, which is read anew for each circuit.
        primitive: The Sampler or Estimator that runs them, whose options may rule gates out.
    """
    if backend is None:
        return _unchanged
    noise, version = noise or getattr(backend.options, "noise_model", None), gates or GateVersion()
    noisy = set(getattr(noise, "noise_instructions", ())) - {"measure", "reset"}
    # An RZZ that the noise model leaves out would slip past its errors.
    may_fuse = not _needs_clifford_gates(primitive) and ("rzz" in noisy or not noisy & _ENTANGLERS)
    to_target = partial(_to_target, gates=version, may_fuse=may_fuse)
    rewrite = to_target(backend)
    if not noisy:
        return rewrite
    assert noise is not None
    # A noise model acts on gates by name, so it misses a circuit that is written in other gates.
    used = _gates_from(_to_target(backend, GateVersion(1), False))
    entanglers, singles = noisy & _ENTANGLERS, noisy - _ENTANGLERS
    if (entanglers and not entanglers & used) or (singles and not singles & used):
        basis = set(noise.basis_gates) & backend.target.operation_names | noisy - {"delay"}
        if entanglers:
            basis -= _ENTANGLERS - entanglers
        if singles & _UNIVERSAL:
            basis &= noisy | _ENTANGLERS
        rewrite = _to_basis(backend, basis, version) or rewrite
    if not noisy & _gates_from(rewrite):
        warn(
            f"The noise model acts on {', '.join(sorted(noisy))}, and the circuits hold no such "
            "gate, so they run free of its gate errors. Put the errors on its basis gates, or "
            "pass a transpiler= that writes those gates.",
            NoiseWarning,
        )
    return on_noisy_pairs(rewrite, noise, backend, to_target)


def _unchanged(circuit: QuantumCircuit) -> QuantumCircuit:
    return circuit


def _needs_clifford_gates(primitive: object) -> bool:
    """Whether one of IBM's primitives twirls or amplifies gates, which it cannot do to an RZZ."""
    paths = [
        ("twirling", "enable_gates"),
        *(("resilience", f"{m}_mitigation") for m in ("zne", "pec")),
    ]
    is_asked = any(option(primitive, "options", *path) is True for path in paths)
    return is_asked or option(primitive, "options", "resilience_level") == 2


def _to_target(backend: BackendV2, gates: GateVersion, may_fuse: bool) -> Rewrite:
    target = backend.target
    # A simulator that takes the gates as they are is spared the loading of Qiskit's plugins.
    if all(
        target.instruction_supported(name) and target.qargs_for_operation_name(name) is None
        for name in ELEMENTARY
    ):
        return _unchanged
    return _by_version(gates, target, may_fuse, target=target)


def _by_version(gates: GateVersion, device: Target, may_fuse: bool, **first: object) -> Rewrite:
    """Return a transpiler to a device, which `first` describes to Qiskit under version 1."""
    level_1 = cache(lambda: generate_preset_pass_manager(1, seed_transpiler=0, **first))
    return lambda circuit: (
        level_1().run(circuit) if gates.number == 1 else fitted_to(device, circuit, may_fuse)
    )


def _to_basis(backend: BackendV2, basis: set[str], gates: GateVersion) -> Rewrite | None:
    """Return a transpiler to these gates, if every circuit can be written in them."""
    from qiskit.circuit.library import get_standard_gate_name_mapping

    names, links = sorted(basis & get_standard_gate_name_mapping().keys()), backend.coupling_map
    device = Target.from_configuration(sorted({*names, "measure"}), coupling_map=links)
    rewrite = _by_version(gates, device, False, basis_gates=names, coupling_map=links)
    try:
        _gates_from(rewrite)
    except TranspilerError:
        return None
    return rewrite


def _gates_from(rewrite: Rewrite) -> set[str]:
    """Return the gates that a transpiler writes for the elementary ones."""
    probe, angle = QuantumCircuit(2), Parameter("θ")
    probe.h(0)
    probe.x(1)
    for rotate in (probe.rx, probe.ry, probe.rz):
        probe.cx(0, 1)
        rotate(angle, [0, 1])
    return set(rewrite(probe).count_ops())
