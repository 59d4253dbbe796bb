"""⟨Z⟩'s gradient on one circuit of RY and CX gates, by each simulator that is compared."""

from collections.abc import Callable

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qiskit_qvpde._numerics.simulator.kernel import kernel_for

Gradient = Callable[[np.ndarray], np.ndarray]


def _gates(circuit: QuantumCircuit) -> list[tuple[str, list[int]]]:
    return [(item.name, [circuit.find_bit(q).index for q in item.qubits]) for item in circuit.data]


def _signs(circuit: QuantumCircuit) -> np.ndarray:
    return 1.0 - 2 * (np.arange(2**circuit.num_qubits) & 1)


def ours(circuit: QuantumCircuit) -> Gradient:
    """Use the kernel that exact runs use."""
    kernel, signs = kernel_for(circuit), _signs(circuit)

    def gradient(angles: np.ndarray) -> np.ndarray:
        state, pullback = kernel.vjp(angles)
        return 2 * pullback(signs * state)

    return gradient


def qulacs(circuit: QuantumCircuit) -> Gradient:
    """Use qulacs' back-propagation. Its RY has the opposite sign."""
    from qulacs import ParametricQuantumCircuit, QuantumState

    theirs, signs = ParametricQuantumCircuit(circuit.num_qubits), _signs(circuit)
    for name, qubits in _gates(circuit):
        if name == "cx":
            theirs.add_CNOT_gate(*qubits)
        else:
            theirs.add_parametric_RY_gate(qubits[0], 0.0)

    def gradient(angles: np.ndarray) -> np.ndarray:
        for position, angle in enumerate((-angles).tolist()):
            theirs.set_parameter(position, angle)
        state = QuantumState(circuit.num_qubits)
        theirs.update_quantum_state(state)
        state.load(signs * state.get_vector())
        return -2 * np.array(theirs.backprop_inner_product(state))

    return gradient


def lightning(circuit: QuantumCircuit) -> Gradient:
    """Use lightning.qubit's adjoint differentiation."""
    import pennylane as qml

    gates = _gates(circuit)

    @qml.qnode(qml.device("lightning.qubit", wires=circuit.num_qubits), diff_method="adjoint")
    def expectation(angles: np.ndarray) -> object:
        remaining = iter(angles)
        for name, qubits in gates:
            qml.CNOT(qubits) if name == "cx" else qml.RY(next(remaining), qubits[0])
        return qml.expval(qml.Z(0))

    return lambda angles: qml.grad(expectation)(qml.numpy.array(angles, requires_grad=True))


def reverse_estimator(circuit: QuantumCircuit) -> Gradient:
    """Use qiskit-algorithms' `ReverseEstimatorGradient`."""
    from qiskit_algorithms.gradients import ReverseEstimatorGradient

    method, observable = (
        ReverseEstimatorGradient(),
        SparsePauliOp("I" * (circuit.num_qubits - 1) + "Z"),
    )
    return lambda angles: method.run([circuit], [observable], [angles]).result().gradients[0]
