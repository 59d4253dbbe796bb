"""The ansatz whose basis matches each axis's boundary conditions."""

from __future__ import annotations

from collections.abc import Sequence

from .._errors import InputError
from .._numerics.series.modes import PARITIES
from ._arguments import per_axis, qubit_counts, true_or_false
from ._series import SeriesAnsatz

_KINDS = ("fourier", *PARITIES)


class SpectralAnsatz(SeriesAnsatz):
    """A series in the first 2^m real basis functions of each axis, complete at m = n.

    With N = 2^n points j, x = (j + ½)/N and i = 0, 1, …:

    | basis | functions | suits (lower, upper) |
    | --- | --- | --- |
    | `fourier` | 1, cos(2πj/N), sin(2πj/N), cos(4πj/N), … | periodic |
    | `cosine` | cos(πix) | Neumann, Neumann |
    | `sine` | sin(π(i + 1)x) | Dirichlet, Dirichlet |
    | `quarter_wave` | cos(π(i + ½)x) | Neumann, Dirichlet |
    | `quarter_wave_sine` | sin(π(i + ½)x) | Dirichlet, Neumann |

    The circuit needs no ancilla. It has one angle fewer than it has real degrees of freedom, and
    prepares the first function where the angles are all zero.

    Args:
        num_qubits: n, or one n for each axis. The first axis has the most significant qubits.
        num_mode_qubits: m, at most n: one for all axes, or one for each.
        basis: One of the names above for all axes, or one for each.
        complex_valued: Whether the coefficients are complex, global phase included.
        parameter_prefix: The name of the parameter vector.
        name: The circuit's name.

    Example:
        >>> import numpy as np
        >>> from qiskit_qvpde.library import SpectralAnsatz
        >>> string = np.sin(3 * np.pi * (np.arange(32) + 0.5) / 32)
        >>> ansatz = SpectralAnsatz(5, 2, "sine")
        >>> scale, angles = ansatz.read_in(string)
        >>> len(angles), np.allclose(ansatz.read_out(scale, angles), string)
        (3, True)
    """

    def __init__(
        self,
        num_qubits: int | Sequence[int],
        num_mode_qubits: int | Sequence[int],
        basis: str | Sequence[str] = "fourier",
        *,
        complex_valued: bool = False,
        parameter_prefix: str = "θ",
        name: str = "SpectralAnsatz",
    ) -> None:
        sizes = qubit_counts("num_qubits", num_qubits, 1)
        bands = per_axis("num_mode_qubits", num_mode_qubits, 0, len(sizes))
        names = basis if isinstance(basis, tuple | list) else [basis] * len(sizes)
        if len(names) != len(sizes):
            raise InputError(
                f"basis must be one name, or one for each of {len(sizes)} axes; got {basis!r}."
            )
        complex_valued = true_or_false("complex_valued", complex_valued)
        kinds = [_kind(each) for each in names]
        axes = []
        for kind, n, m in zip(kinds, sizes, bands, strict=True):
            if m > n:
                raise InputError(
                    f"SpectralAnsatz needs num_mode_qubits <= num_qubits; got {m} with {n} qubits. "
                    f"Use num_mode_qubits={n}, which is already a complete basis."
                )
            axes.append((kind, n, 2**m))
        settings = {
            "num_qubits": sizes,
            "num_mode_qubits": bands,
            "basis": kinds,
            "complex_valued": complex_valued,
            "parameter_prefix": parameter_prefix,
            "name": name,
        }
        super().__init__(axes, not complex_valued, settings)


def _kind(name: object) -> str:
    kind = str(name).strip().lower().replace("-", "_").replace(" ", "_")
    if kind not in _KINDS:
        raise InputError(f"basis must be one of {', '.join(map(repr, _KINDS))}; got {name!r}.")
    return kind
