"""The rules of the package's layout that import-linter cannot check."""

import ast
from collections import Counter, defaultdict
from pathlib import Path

import pytest

import qiskit_qvpde


def is_private(name):
    return name.startswith("_") and not name.endswith("_")


def definitions(tree):
    """Yield the names of a file's functions, classes, variables and attributes of `self`."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            for target in (
                n for n in ast.walk(node) if isinstance(getattr(n, "ctx", 0), ast.Store)
            ):
                if isinstance(target, ast.Name):
                    yield target.id
                elif ast.unparse(target).startswith("self.") and isinstance(target, ast.Attribute):
                    yield target.attr


def imported_folders(tree, parts):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level == len(parts):
            yield from [node.module.split(".")[0]] if node.module else (a.name for a in node.names)


def trespasses(package):
    """Return each use of `x._name` that only another folder defines.

    Only the folders that the reading one imports, however indirectly, count. It can hold no object
    of the others, so a name that they happen to share with Qiskit is not taken for theirs.
    """
    files, defined, imports = [], defaultdict(set), defaultdict(set)
    for path in sorted(package.rglob("*.py")):
        tree, parts = ast.parse(path.read_text("utf-8")), path.relative_to(package).parts
        folder = parts[0].removesuffix(".py")
        files.append((folder, "/".join(parts), tree))
        defined[folder].update(definitions(tree))
        imports[folder].update(imported_folders(tree, parts))
    for _ in list(imports):
        for reached in imports.values():
            reached.update(*(imports.get(other, ()) for other in reached))
    return [
        f"{name}:{node.lineno}: {ast.unparse(node)}"
        for folder, name, tree in files
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and is_private(node.attr)
        and node.attr not in defined[folder]
        and any(node.attr in defined[other] for other in imports[folder])
    ]


def test_no_folder_reads_anothers_underscored_attributes():
    assert trespasses(Path(qiskit_qvpde.__file__).parent) == []


def test_the_check_finds_a_read_through_a_folder_between(tmp_path):
    sources = {
        "low": "class A:\n    def f(self, qiskit):\n        self._x = qiskit._options",
        "middle": "from ..low.code import A",
        "high": "from .. import middle\n_options = middle.A()._x",
    }
    for folder, source in sources.items():
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "code.py").write_text(source)
    assert trespasses(tmp_path) == ["high/code.py:2: middle.A()._x"]


PACKAGE = Path(qiskit_qvpde.__file__).parent
ABOVE_THE_CHOICE = ("_solvers", "_optimizers", "_diagnostics", "_results")
CLOSED_FORMS = {"series", "staircase", "series_of", "staircase_of"}


def descendants(package, *roots):
    """Return the names of the classes that derive from some others, however indirectly."""
    trees = [ast.parse(path.read_text("utf-8")) for path in package.rglob("*.py")]
    classes = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    found = set()
    for _ in range(4):
        found |= {c.name for c in classes if {*map(ast.unparse, c.bases)} & {*roots, *found}}
    return found


def questions_of_kind(source, kinds):
    """Return each place that reads a closed form, or tests for one of some classes."""
    found = []
    for node in ast.walk(ast.parse(source)):
        is_test = isinstance(node, ast.Call) and ast.unparse(node.func) in (
            "isinstance",
            "issubclass",
        )
        tested = node.args[1] if is_test else node.cls if isinstance(node, ast.MatchClass) else None
        if isinstance(node, ast.Compare) and ast.unparse(node.left).startswith("type("):
            tested = node
        names = {getattr(n, "id", getattr(n, "attr", "")) for n in ast.walk(tested or ast.Pass())}
        if isinstance(node, ast.Attribute | ast.alias):
            names |= {getattr(node, "attr", None) or node.name} & CLOSED_FORMS
        if names & (kinds | CLOSED_FORMS):
            found.append(f"{node.lineno}: {ast.unparse(node)}")
    return found


@pytest.mark.parametrize("folder", ABOVE_THE_CHOICE)
def test_nothing_above_the_engines_asks_what_kind_it_has(folder):
    kinds = descendants(PACKAGE, "Representation", "PosedFit", "OptimizingEngine", "SeriesAnsatz")
    kinds |= {"TensorEngine", "SparseEngine", "MatrixProductAnsatz"}
    assert {"SeriesModel", "ReadoutFit", "MeshEngine"} <= kinds
    paths = sorted((PACKAGE / folder).rglob("*.py"))
    found = {path.name: questions_of_kind(path.read_text("utf-8"), kinds) for path in paths}
    assert {name: places for name, places in found.items() if places} == {}


@pytest.mark.parametrize(
    "source",
    [
        "model.series",
        "from a import staircase_of",
        "isinstance(fit, int | ReadoutFit)",
        "type(fit) is fits.ReadoutFit",
        "match fit:\n    case ReadoutFit(): pass",
    ],
)
def test_each_way_of_asking_is_found(source):
    assert questions_of_kind(source, {"ReadoutFit"})
    assert not questions_of_kind("isinstance(fit, Fit) and model.is_linear", {"ReadoutFit"})


def test_no_two_files_share_a_name():
    names = Counter(path.stem for path in PACKAGE.rglob("*.py") if "__" not in path.stem)
    assert [name for name, count in names.items() if count > 1] == []
