"""Run the benchmarks: `python -m benchmarks [name ...]` prints one Markdown table for each."""

import argparse
import os
import platform
from importlib import import_module

NAMES = (
    "scale",
    "speed",
    "matrix_product",
    "shots",
    "total_shots",
    "pointwise",
    "gates",
    "readout",
    "accuracy",
    "crossed",
    "steady",
    "options",
    "error_estimate",
    "error_budget",
    "tolerance",
    "mitigation",
    "records",
    "studies",
)


def main() -> None:
    """Run the benchmarks that the command line names, or all of them."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; all by default")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"no benchmark {', '.join(sorted(unknown))}; choose from {', '.join(NAMES)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in names:
        print(f"\n## {name}\n\n| what | measured | target |\n| --- | --- | --- |", flush=True)
        for row in import_module(f"benchmarks.{name}").run():
            print("|", " | ".join(cell.replace("|", r"\|") for cell in row), "|", flush=True)


if __name__ == "__main__":
    main()
