"""No folder of the package reads another's underscored attributes."""

import ast
from collections import defaultdict
from pathlib import Path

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
