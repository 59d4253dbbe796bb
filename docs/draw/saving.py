"""Figures as small files in docs/images."""

import io
import re
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

DOCS = Path(__file__).parents[1]
DOTS_AN_INCH = 110


def python_blocks(markdown: str) -> list[str]:
    """Return a page's examples."""
    return re.findall(r"^```python\n(.*?)^```", markdown, re.DOTALL | re.MULTILINE)


def save(name: str, stacked: bool = False) -> None:
    """Write all the open figures as one picture, and close them."""
    images = []
    has_maps = any(ax.images for number in plt.get_fignums() for ax in plt.figure(number).axes)
    for number in plt.get_fignums():
        buffer = io.BytesIO()
        plt.figure(number).savefig(buffer, dpi=DOTS_AN_INCH, bbox_inches="tight")
        images.append(Image.open(buffer))
    plt.close("all")
    widths, heights = zip(*(image.size for image in images), strict=True)
    size = (max(widths), sum(heights)) if stacked else (sum(widths), max(heights))
    sheet = Image.new("RGB", size, "white")
    for k, image in enumerate(images):
        corner = (0, sum(heights[:k])) if stacked else (sum(widths[:k]), size[1] - heights[k])
        sheet.paste(image, corner)
    # A palette makes a line drawing a third of the size, but would falsify a colour map.
    (sheet if has_maps else sheet.quantize(256)).save(
        DOCS / "images" / f"{name}.png", optimize=True
    )
