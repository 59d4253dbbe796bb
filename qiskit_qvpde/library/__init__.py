"""Gates and circuits for solving PDEs variationally.

Amplitude k of a state is grid point k. On several axes the first has the most significant qubits,
so `Statevector(circuit).data.reshape(grid shape)` is the field.
"""

import sys as _sys

from .._numerics.series import modes as _modes
from .._numerics.simulator import skeleton as _skeleton
from ._adder import AdderGate
from ._diagonal import DiagonalGate
from ._fourier import ZGRQFT, RealZGRQFT
from ._hadamard import HadamardTest
from ._layered import UniversalLayeredAnsatz
from ._matrix_product import MatrixProductAnsatz
from ._spectral import SpectralAnsatz

# Pickles written by version 0.1.0 look for `Modes` and `Op` under these names.
_sys.modules.update({f"{__name__}._modes": _modes, f"{__name__}._skeleton": _skeleton})

__all__ = [
    "ZGRQFT",
    "AdderGate",
    "DiagonalGate",
    "HadamardTest",
    "MatrixProductAnsatz",
    "RealZGRQFT",
    "SpectralAnsatz",
    "UniversalLayeredAnsatz",
]
