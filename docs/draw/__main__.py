"""Redraw the manual's pictures: `python docs/draw [method] [plots] [gallery] [CASE ...]`."""

import sys

import matplotlib.pyplot as plt
from burgers_step import draw_method
from cases import draw_gallery
from saving import DOCS, python_blocks, save

from qiskit_qvpde import gallery


def draw_plots() -> None:
    """Run plots.md, and save what its first two examples draw."""
    namespace: dict[str, object] = {}
    blocks = python_blocks((DOCS / "plots.md").read_text("utf-8"))
    for name, block in zip(("plots-line", "plots-plane"), blocks, strict=False):
        exec(block, namespace)
        save(name, stacked=True)


def main(asked: list[str]) -> None:
    """Draw the parts and the gallery's cases that are named, or everything."""
    parts = {"method": draw_method, "plots": draw_plots, "gallery": draw_gallery}
    if unknown := set(asked) - {*parts, *gallery.names()}:
        sys.exit(f"Name {', '.join(parts)} or a gallery case; got {', '.join(sorted(unknown))}.")
    plt.switch_backend("Agg")
    for name, draw in parts.items():
        if name in asked or not asked:
            draw()
    if cases := [name for name in asked if name not in parts]:
        draw_gallery(cases)


main(sys.argv[1:])
