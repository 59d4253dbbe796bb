"""The pictures of docs/method.md, which follow one step of Burgers' equation."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import ControlledGate, Gate
from saving import save

from qiskit_qvpde import (
    Axis,
    GaussNewton,
    Grid,
    PDEProblem,
    PDEResult,
    QVPDEWarning,
    VariationalTimeStepper,
)
from qiskit_qvpde._engines.cost import fits_of
from qiskit_qvpde._results.plots.canvas import legend
from qiskit_qvpde.library import HadamardTest, MatrixProductAnsatz, RealZGRQFT

QUBITS, VISCOSITY, STEP = 4, 0.1, 0.2
SIZES, NOISE = range(4, 13), 1e-3
CONSTRUCTIONS = ("paper", "folded", "readout")


def problem(n: int = QUBITS) -> PDEProblem:
    """Return the step on 2ⁿ points."""
    grid = Grid(x=Axis(0, 2 * np.pi, n))
    return PDEProblem("u_t = nu*u_xx - u*u_x", grid, "1 + sin(x)", (0, STEP), {"nu": VISCOSITY})


def stepper(n: int = QUBITS, **options: object) -> VariationalTimeStepper:
    """Return a stepper for it: on a series, or for the readout circuits a matrix product."""
    ansatz: QuantumCircuit = RealZGRQFT(n, 2)
    if options.get("construction") == "readout":
        ansatz, options["optimizer"] = MatrixProductAnsatz(n, 4), GaussNewton(max_iterations=1)
    return VariationalTimeStepper(
        ansatz, num_timesteps=1, scheme="forward_euler", seed=1, **options
    )


def step(n: int = QUBITS, **options: object) -> PDEResult:
    """Take the step, however noisy, and however unstable more of them would be."""
    with warnings.catch_warnings(action="ignore", category=QVPDEWarning):
        return stepper(n, **options).evolve(problem(n))


def row(count: int, width: float) -> np.ndarray:
    """Open a figure with panels side by side."""
    return plt.subplots(1, count, figsize=(width, 2.8), layout="constrained", squeeze=False)[1][0]


def draw_circuit(circuit: QuantumCircuit, labels: dict[str, str]) -> None:
    """Draw a circuit's blocks without their angles, under the page's names for them."""
    shown = circuit.copy_empty_like()
    shown.global_phase = 0
    for instruction in circuit.data:
        gate = instruction.operation
        if gate.name.startswith("qvpde") and not hasattr(gate, "base_gate"):
            name = gate.label or gate.name
            gate = QuantumCircuit(gate.num_qubits).to_gate(label=f"   {labels.get(name, name)}   ")
        if gate.name != "rz" or abs(gate.params[0]) > 1e-12:
            shown.append(gate, instruction.qubits)
    if isinstance(circuit, HadamardTest):
        shown.add_register(*QuantumCircuit(0, 1).cregs)
        shown.measure(0, 0)
    shown.draw("mpl", scale=0.7, fold=-1)


def draw_readout() -> None:
    """Draw the readout circuit of a difference as blocks, which the package merges into one."""
    control, data = QuantumRegister(1, "control"), QuantumRegister(QUBITS, "data")
    sign, mode = ClassicalRegister(1, "s"), ClassicalRegister(QUBITS, "j")
    circuit = QuantumCircuit(control, data, sign, mode)
    circuit.h(control)
    for branch, name in enumerate(("  old state  ", "  tangent  ")):
        block = Gate(name, QUBITS, [], label=name)
        gate = ControlledGate("c", QUBITS + 1, [], ctrl_state=branch, base_gate=block)
        circuit.append(gate, circuit.qubits)
    circuit.h(control)
    circuit.append(Gate("iqft", QUBITS, [], label="  inverse QFT  "), data)
    circuit.measure([*control, *data], [*sign, *mode])
    circuit.draw("mpl", scale=0.7, fold=-1)
    save("method-readout")


def draw_amplitudes(ax: Axes, amplitudes: np.ndarray, title: str) -> None:
    """Draw a state as a bar for each basis state."""
    ax.bar(range(len(amplitudes)), amplitudes)
    ax.set(xlabel="basis state $k$", xticks=range(0, len(amplitudes), 3), title=title)


def draw_method() -> None:
    """Draw them all, and print the figures that the page quotes."""
    x = problem().grid.axes["x"].points
    old, new = step().values()
    state = old / np.linalg.norm(old)

    left, right = row(2, 8)
    fine = np.linspace(0, 2 * np.pi, 200)
    left.plot(fine, 1 + np.sin(fine), "C0", x, old, "C0o")
    left.set(xlabel="$x$", ylabel=r"$\tilde u$", title="the field, on 16 points")
    draw_amplitudes(right, state, "the state, on 4 qubits")
    right.set_ylabel(r"amplitude $\tilde\psi_k$")
    save("method-amplitudes")

    draw_circuit(RealZGRQFT(QUBITS, 2), {"Coefficients": "ZGR rotations"})
    save("method-ansatz")

    left, right = row(2, 9)
    left.plot(x, old, "o-", label=r"$\tilde u$, known")
    left.plot(x, new, "o-", label="$u$, sought")
    left.set(xlabel="$x$", ylabel="field")
    legend(left)
    right.plot(x, old - new, "C3o-")
    right.axhline(0, color="grey", linewidth=0.8)
    right.set(xlabel="$x$", ylabel=r"residual $r$ of the guess $u = \tilde u$")
    save("method-residual")

    axes, shifted = row(3, 9), np.roll(state, -1)
    kets = {"": state, "A": shifted, r"D_{\tilde\psi}A": state * shifted}
    for ax, (operators, ket) in zip(axes, kets.items(), strict=True):
        draw_amplitudes(ax, ket, rf"${operators}|\tilde\psi\rangle$")
        ax.set(ylim=(0, 0.43), ylabel="amplitude")
    save("method-operators")

    cost = stepper(shots=10**4, construction="paper").costs(problem())["u"]
    draw_circuit(cost.circuits(cost.initial_point + 0.1)[-1], {})
    save("method-paper")

    measured = fits_of(stepper(shots=10**4, construction="folded").costs(problem())["u"])[1]
    overlaps = (part.value for part in measured.gradient_parts(measured.x0))
    overlap = max(overlaps, key=lambda each: each.width)
    draw_circuit(HadamardTest(*overlap.parts(iter(overlap.angles()[1].tolist()))), {})
    save("method-folded")
    draw_readout()

    (ax,) = row(1, 7)
    ax.plot(x, new - old, "k-", label="exact")
    for shots, marker in ((10**4, "s"), (10**6, "o")):
        change = step(shots=shots, construction="paper").values(step=1) - old
        ax.plot(x, change, marker, label=f"$10^{np.log10(shots):.0f}$ shots a circuit")
    ax.set(xlabel="$x$", ylabel=r"the step's change, $u - \tilde u$")
    legend(ax)
    save("method-fit")

    draw_shots()


def draw_shots() -> None:
    """Draw the shots that leave a noise of `NOISE`, scaled from one run's standard error."""
    (ax,), shots = row(1, 6.5), 10**15
    for construction in CONSTRUCTIONS:
        runs = [step(n, shots=shots, construction=construction) for n in SIZES]
        needed = [shots * (run.standard_errors["u"][1] / NOISE) ** 2 for run in runs]
        print(construction, *(f"n = {n}: {s:.1e};" for n, s in zip(SIZES, needed, strict=True)))
        ax.semilogy(SIZES, needed, "o-", label=construction)
    ax.set(xlabel="qubits $n$", ylabel="shots a circuit")
    ax.grid(alpha=0.25)
    legend(ax)
    save("method-shots")
