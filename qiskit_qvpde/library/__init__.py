"""Gates and circuits for solving PDEs variationally.

Amplitude k of a state is grid point k. On several axes the first has the most significant qubits,
so `Statevector(circuit).data.reshape(grid shape)` is the field.
"""

from ._adder import AdderGate
from ._diagonal import DiagonalGate
from ._fourier import ZGRQFT, RealZGRQFT
from ._hadamard import HadamardTest
from ._layered import UniversalLayeredAnsatz
from ._spectral import SpectralAnsatz

__all__ = [
    "ZGRQFT",
    "AdderGate",
    "DiagonalGate",
    "HadamardTest",
    "RealZGRQFT",
    "SpectralAnsatz",
    "UniversalLayeredAnsatz",
]
