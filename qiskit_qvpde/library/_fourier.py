"""The Fourier ansätze: a Zalka–Grover–Rudolph (ZGR) tree of rotations, then a QFT."""

from __future__ import annotations

from collections.abc import Sequence

from .._errors import InputError, whole_number
from ._arguments import per_axis, qubit_counts
from ._series import SeriesAnsatz


class RealZGRQFT(SeriesAnsatz):
    """A real Fourier series with the frequencies |k| < 2^m.

    Amplitude j of the state is a₀ + Σ aₖ cos(2πkj/N) + bₖ sin(2πkj/N), with N = 2^n. It is real at
    every value of the 2^(m+1) − 2 angles, and uniform where they are all zero.

    Args:
        num_qubits: n, at least 2.
        num_fourier_qubits: m, at most n − 2.
        parameter_prefix: The name of the parameter vector.
        name: The circuit's name.

    Example:
        >>> import numpy as np
        >>> from qiskit_qvpde.library import RealZGRQFT
        >>> values = 1 + np.sin(3 * np.linspace(0, 2 * np.pi, 32, endpoint=False))
        >>> ansatz = RealZGRQFT(5, 2)
        >>> scale, angles = ansatz.read_in(values)
        >>> len(angles), np.allclose(ansatz.read_out(scale, angles), values)
        (6, True)
    """

    def __init__(
        self,
        num_qubits: int,
        num_fourier_qubits: int,
        *,
        parameter_prefix: str = "θ",
        name: str = "RealZGRQFT",
    ) -> None:
        if isinstance(num_qubits, tuple | list):
            raise InputError(
                f"RealZGRQFT has one axis; got num_qubits={num_qubits!r}. "
                "Use SpectralAnsatz for a real series on several axes."
            )
        (n,) = qubit_counts("num_qubits", whole_number("num_qubits", num_qubits, 2), 2)
        m = whole_number("num_fourier_qubits", num_fourier_qubits, 0)
        if m > n - 2:
            raise InputError(
                f"RealZGRQFT needs num_fourier_qubits <= num_qubits - 2; got {m} with {n} qubits. "
                f"Use num_fourier_qubits={n - 2}, or SpectralAnsatz for a complete basis."
            )
        settings = {
            "num_qubits": n,
            "num_fourier_qubits": m,
            "parameter_prefix": parameter_prefix,
            "name": name,
        }
        super().__init__([("fourier", n, 2 ** (m + 1) - 1)], True, settings)


class ZGRQFT(SeriesAnsatz):
    """A complex Fourier series with the frequencies −2^m ≤ k < 2^m on each axis.

    Amplitude j of the state is Σ cₖ exp(2πi·kj/N)/√N, with N = 2^n. The angles reach every unit
    vector c, with its global phase, so there are twice as many as modes, less one. The state is
    uniform where they are all zero.

    Args:
        num_qubits: n, or one n for each axis. The first axis has the most significant qubits.
        num_fourier_qubits: m, at most n − 1: one for all axes, or one for each.
        parameter_prefix: The name of the parameter vector.
        name: The circuit's name.

    Example:
        >>> import numpy as np
        >>> from qiskit_qvpde.library import ZGRQFT
        >>> wave = np.exp(-2j * np.linspace(0, 2 * np.pi, 32, endpoint=False))
        >>> ansatz = ZGRQFT(5, 1)
        >>> scale, angles = ansatz.read_in(wave)
        >>> len(angles), np.allclose(ansatz.read_out(scale, angles), wave)
        (7, True)
    """

    def __init__(
        self,
        num_qubits: int | Sequence[int],
        num_fourier_qubits: int | Sequence[int],
        *,
        parameter_prefix: str = "θ",
        name: str = "ZGRQFT",
    ) -> None:
        sizes = qubit_counts("num_qubits", num_qubits, 1)
        bands = per_axis("num_fourier_qubits", num_fourier_qubits, 0, len(sizes))
        axes = []
        for n, m in zip(sizes, bands, strict=True):
            if m > n - 1:
                raise InputError(
                    f"ZGRQFT needs num_fourier_qubits <= num_qubits - 1; got {m} with {n} qubits. "
                    f"Use num_fourier_qubits={n - 1}, which is already a complete basis."
                )
            axes.append(("exponential", n, 2 ** (m + 1)))
        settings = {
            "num_qubits": sizes,
            "num_fourier_qubits": bands,
            "parameter_prefix": parameter_prefix,
            "name": name,
        }
        super().__init__(axes, False, settings)
