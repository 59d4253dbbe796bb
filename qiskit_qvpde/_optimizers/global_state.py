"""Reproducible runs of libraries that draw from process-wide random generators."""

from __future__ import annotations

import random
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

# Fits in two threads would draw from each other's seeds, so they take turns.
_LOCK = threading.RLock()


@contextmanager
def borrowed_globals(rng: np.random.Generator) -> Iterator[None]:
    """Seed the global generators from `rng`; on exit restore them and the warning filters."""
    seed = int(rng.integers(2**32))
    module = sys.modules.get("qiskit_algorithms.utils.algorithm_globals")
    with _LOCK, warnings.catch_warnings():
        python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
        # Assigning the old seed would rewind the generator, so its attributes are put back.
        algorithm_state = dict(vars(module.algorithm_globals)) if module else {}
        try:
            random.seed(seed)
            np.random.seed(seed)  # noqa: NPY002
            if module:
                module.algorithm_globals.random_seed = seed
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002
            if module:
                vars(module.algorithm_globals).update(algorithm_state)
