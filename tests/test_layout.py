import ast
from graphlib import TopologicalSorter

import pytest
from torch.utils._device import _device_constructors

from tests.helpers import ROOT

PACKAGE = ROOT / "knoop_torch"
ORDER = [
    "runtime", "data", "files", "streams", "knockoffs", "models", "statistics", "selection",
    "diagnostics", "result", "options", "screening", "target_screening", "model_screening", "gate",
    "metrics", "sklearn", "training", "commands", "cli", "__main__", "__init__",
]  # fmt: skip
MODULES = {
    path.relative_to(PACKAGE): [*ast.walk(ast.parse(path.read_text("utf-8")))]
    for path in PACKAGE.rglob("*.py")
}


def part(path):
    return path.parts[0].removesuffix(".py")


def imported(nodes):
    """Yield the dotted names, below the package, of all that is imported from it."""
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, *rest = (start + alias.name).split(".")
                if package == "knoop_torch" and rest != ["__version__"]:
                    yield rest


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined(nodes):
    stored = (node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store))
    names = {getattr(node, "id", None) or getattr(node, "attr", None) for node in stored}
    return names | {node.name for node in nodes if isinstance(node, ast.FunctionDef)}


def test_the_parts_are_those_of_the_manual():
    manual = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    assert {part(path) for path in MODULES} == set(ORDER)
    assert all(f"`{name}/`" in manual or f"`{name}.py`" in manual for name in ORDER[:-2])


@pytest.mark.parametrize("name", ORDER)
def test_imports_run_one_way(name):
    for path in (path for path in MODULES if part(path) == name):
        for used, *_ in imported(MODULES[path]):
            assert ORDER.index(used) <= ORDER.index(name), f"{path} imports {used}"


def test_no_modules_import_each_other():
    """Imports for type checkers count too."""
    names = {path.with_suffix("").parts: nodes for path, nodes in MODULES.items()}
    graph = {
        name: {(*used[:end],) for used in imported(nodes) for end in (-1, None)} & names.keys()
        for name, nodes in names.items()
    }
    assert len([*TopologicalSorter(graph).static_order()]) == len(names)


def test_no_module_uses_anothers_underscore_names():
    ours = set().union(*map(defined, MODULES.values()))
    for path, nodes in MODULES.items():
        used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        foreign = (used & ours) - defined(nodes) | {n for names in imported(nodes) for n in names}
        assert not [name for name in foreign if is_private(name)], path


def test_every_new_tensor_names_its_device():
    """A user's default device may decide only where the state of a new module lies."""
    factories = {f"torch.{function.__name__}" for function in _device_constructors()}
    keeping = ("register_buffer", "add_state")
    for path, nodes in MODULES.items():
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        states = [call for call in calls if getattr(call.func, "attr", None) in keeping]
        for call in (c for c in calls if ast.unparse(c.func) in factories):
            named = any(keyword.arg == "device" for keyword in call.keywords)
            assert named or any(call in state.args for state in states), f"{path}:{call.lineno}"
