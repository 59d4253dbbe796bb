"""Sphinx's settings. Build with `sphinx-build -W -c docs . build/site`.

The source folder is the whole repository, so that one relative link serves both on a code host and
on the site.
"""

import shutil
import sys
from pathlib import Path

from sphinx.application import Sphinx

ROOT = Path(__file__).parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "docs" / "_site")]


def pages(names: str) -> list[str]:
    """Return the files of some pages."""
    return [f"docs/{name}.md" for name in names.split()]


# The sidebar, as glob patterns. A page that none matches joins the reference.
SECTIONS = {
    "Start here": pages("method choosing pictures"),
    "Tutorials": ["tutorials/*.ipynb"],
    "Problems and results": pages(
        "equations events-and-kinks steady gallery command-line plots format"
    ),
    "Accuracy": pages("tolerance error-budget error-estimate warnings"),
    "Ansätze and training": pages("circuits gates matrix-product readout optimizers"),
    "Devices": pages("shots pointwise backends ionq services mitigation records record-format"),
    "Evidence": pages("benchmarks studies paper"),
    "Reference": ["docs/api/index.rst", "docs/architecture.md", "CHANGELOG.md", "CONTRIBUTING.md"],
}
UNLISTED_GO_UNDER = "Reference"

project = "qiskit-qvpde"
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "docs/api/*", "tutorials/*.ipynb"]
exclude_patterns = [".*", "build", "dist", "qiskit_qvpde", "tests"]
extensions = [
    "myst_nb",
    "qiskit_sphinx_theme",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "api_reference",
]

# The tests run the notebooks, and the site shows their stored outputs.
nb_execution_mode = "off"
nb_render_markdown_format = "myst"
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = False
myst_dmath_double_inline = True
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

maximum_signature_line_length = 90
autosummary_generate = False
napoleon_use_ivar = True
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "qiskit-ecosystem"
html_title = project
html_copy_source = html_show_copyright = False
html_static_path = ["_site/static"]
html_css_files = ["site.css"]
templates_path = ["_site"]


def add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """End the README with the sidebar's tables of contents, which a code host could not show."""
    if name != root_doc:
        return
    listed = {
        caption: [page for pattern in patterns for page in sorted(ROOT.glob(pattern))]
        for caption, patterns in SECTIONS.items()
    }
    listed[UNLISTED_GO_UNDER] += sorted(set(ROOT.glob("docs/*.md")).difference(*listed.values()))
    for caption, paths in listed.items():
        entries = "\n".join(path.relative_to(ROOT).as_posix() for path in paths)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def add_front_page(app: Sphinx, error: Exception | None) -> None:
    """Give the README the name that web servers look for."""
    if error is None and app.builder.name == "html":
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    """Connect the hooks."""
    app.connect("env-get-outdated", lambda *_: [root_doc])
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_front_page)
