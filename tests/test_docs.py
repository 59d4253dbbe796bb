import doctest
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

import qiskit_qvpde

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("tutorials/*.ipynb"))
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("qiskit_qvpde/**/*.py"))
    if ">>> " in path.read_text("utf-8")
]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_tutorial_has_its_outputs_and_runs(path, tmp_path, monkeypatch):
    def outputs():
        return [output for cell in notebook.cells for output in cell.get("outputs", ())]

    notebook = nbformat.read(path, as_version=4)
    assert any("image/png" in output.get("data", ()) for output in outputs())
    monkeypatch.delenv("MPLBACKEND")
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    printed = [o.text for o in outputs() if o.get("name") == "stderr"]
    assert not [o.text for o in outputs() if "DeprecationWarning" in o.get("text", "")]
    assert not [text for text in printed if re.search(r"(Fit|Stability|Resolution)Warning", text)]


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.stem)
def test_a_pages_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), namespace)
        plt.close("all")
    assert len(namespace) > 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_pages_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#\s]+)[^)]*\)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_a_modules_docstring_examples_give_what_they_show(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Running a notebook imports this, after which runs would print their progress.
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    failed, attempted = doctest.testmod(import_module(module), verbose=False)
    assert attempted
    assert not failed


def test_every_lazy_name_is_exported():
    lazy = [name for names in qiskit_qvpde._HOMES.values() for name in names]
    assert sorted(lazy) == qiskit_qvpde.__all__


@pytest.mark.parametrize(
    ("program", "unloaded"),
    [
        ("import qiskit_qvpde.library", "sympy matplotlib nevergrad qiskit_aer qiskit_ionq"),
        (
            "from qiskit_qvpde import *",
            "matplotlib nevergrad qiskit_aer qiskit_ionq qiskit_algorithms",
        ),
    ],
)
def test_heavy_packages_load_on_first_use(program, unloaded):
    command = [sys.executable, "-c", f"{program}; import sys; print(*sys.modules)"]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert not set(unloaded.split()) & set(loaded)
