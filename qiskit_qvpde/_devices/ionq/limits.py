"""What IonQ's service accepts in one job. `docs/ionq.md` gives the source of each figure."""

MAX_CIRCUITS = 5_000
MAX_GATES = 150_000
MAX_BYTES = 10_000_000
MAX_QPU_SHOTS = 10_000
MAX_SIMULATOR_SHOTS = 1_000_000
MAX_METADATA_CHARACTERS = 400
MIN_DEBIASING_SHOTS = 500

# Native gates measure their phases and angles in turns.
MAX_PHASE = 1.0
MAX_ANGLE = 0.25


def max_shots(backend: str) -> int:
    """Return the most shots of one job on a backend, named as the API names it."""
    return MAX_SIMULATOR_SHOTS if backend == "simulator" else MAX_QPU_SHOTS
