"""Folders keep to their own, imports run one way, and one name means one class. The layers are import-linter's."""

import ast
import graphlib
from functools import cache

import pytest
from support import ROOT

import fedctrl as fc

PACKAGE = ROOT / "fedctrl"
NAMED_TUPLE_METHODS = {"_replace", "_asdict", "_fields", "_make"}


@cache
def modules(package):
    """{dotted name: syntax tree}"""
    paths = {".".join(path.relative_to(package.parent).with_suffix("").parts): path for path in package.rglob("*.py")}
    return {name.removesuffix(".__init__"): ast.parse(path.read_text("utf-8")) for name, path in paths.items()}


def folder(name):
    return [*name.split("."), ""][1]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def imports(tree):
    """The dotted name of all that is imported, in functions and for type checkers too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def defined_members(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            yield from (item.name for item in node.body if isinstance(item, ast.FunctionDef | ast.AsyncFunctionDef))
            assigned = [item for item in node.body if isinstance(item, ast.Assign | ast.AnnAssign)]
            names = (name for item in assigned for name in ast.walk(item) if isinstance(name, ast.Name))
            yield from (name.id for name in names if isinstance(name.ctx, ast.Store))
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            yield node.attr


def trespasses(package):
    trees, members, found = modules(package), {}, []
    for name, tree in trees.items():
        members.setdefault(folder(name), set(NAMED_TUPLE_METHODS)).update(defined_members(tree))
    for name, tree in trees.items():
        ours = [target for target in imports(tree) if target.startswith(f"{package.name}.")]
        for target in ours:
            if (
                folder(target) != folder(name)
                and any(map(is_private, target.split(".")))
                and folder(name) != "__main__"
            ):
                found.append(f"{name} imports {target}")
        libraries = {target.split(".")[0] for target in imports(tree)} - {package.name}
        for node in ast.walk(tree):
            is_foreign = (
                isinstance(node, ast.Attribute) and is_private(node.attr) and node.attr not in members[folder(name)]
            )
            if is_foreign and ast.unparse(node.value) not in libraries:
                found.append(f"{name} reads {ast.unparse(node)}")
    return found


def circle(package):
    trees = modules(package)

    def module_of(target):
        return target if target in trees else target.rpartition(".")[0]

    graph = {
        name: {module_of(target) for target in imports(tree)} & set(trees) - {name} for name, tree in trees.items()
    }
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def namesakes(package):
    """{name: the modules that define a class of that name}, where there are several. A leading _ makes no new name."""
    homes = {}
    for module, tree in modules(package).items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                homes.setdefault(node.name.lstrip("_"), set()).add(module)
    return {name: found for name, found in homes.items() if len(found) > 1}


def test_one_name_means_one_class():
    assert namesakes(PACKAGE) == {}


def test_no_folder_reads_anothers_private_members():
    assert trespasses(PACKAGE) == []


def test_no_imports_run_in_a_circle():
    assert circle(PACKAGE) is None


def test_each_check_finds_a_fault(tmp_path):
    sources = {
        "a/one.py": "from toy.b._two import Two\nprint(Two()._secret)\nclass _Two: pass",
        "b/_two.py": "class Two:\n    _secret = 1\n    def late(self):\n        import toy.a.one",
    }
    for name, source in sources.items():
        (tmp_path / "toy" / name).parent.mkdir(parents=True)
        (tmp_path / "toy" / name).write_text(source)
    assert sorted(trespasses(tmp_path / "toy")) == ["toy.a.one imports toy.b._two.Two", "toy.a.one reads Two()._secret"]
    assert set(circle(tmp_path / "toy")) == {"toy.a.one", "toy.b._two"}
    assert namesakes(tmp_path / "toy") == {"Two": {"toy.a.one", "toy.b._two"}}


@pytest.mark.parametrize("path", sorted((ROOT / "plugins").glob("*/*.py")), ids=lambda path: path.name)
def test_the_example_plugins_use_public_names_only(path):
    tree = ast.parse(path.read_text("utf-8"))
    assert {target for target in imports(tree) if target.startswith("fedctrl")} == {"fedctrl"}
    used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "fc"}
    assert used <= set(fc.__all__)
