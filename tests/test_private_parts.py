"""The source uses only what its libraries promise to keep, and no private part of a circuit."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ("fcblock", "solvers", "fcblock_cli", "validation", "paper")
SOURCE = {
    str(path.relative_to(ROOT)): path.read_text(encoding="utf-8")
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
}
DOCUMENTED = {"_replace", "_asdict", "_fields", "_field_defaults", "_make", "_current_frames"}
"""Public in Python itself, despite the underscore."""
KNOWN_PRIVATE = {"_data", "_dims", "_attrs", "_variables", "_coords", "_indexes", "_units"}
KNOWN_PRIVATE |= {"_magnitude", "_socket", "_http", "_tornado", "_construct_direct"}
"""Those of xarray, pint and Bokeh that a class of ours might happen to have too."""
OF_CIRCUIT = {"_elements", "_held", "_origin", "_added", "_replaced", "_parameters", "_derived"}
INNER_MODULES = ("xarray.", "pint.facets", "pint.util", "pint.compat", "bokeh.util")
NUMBA = "fcblock/jit"
"""numba has no public way to give a kernel another cache. tests/fcblock/jit guards that."""


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            yield node.name
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            is_own = getattr(node.value, "id", "") == "self" or node.attr.startswith("_fcblock")
            yield from [node.attr] * is_own
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id


def private_uses(tree, allowed):
    """Each attribute of another object that is private and not `allowed`, and each back door."""
    for node in ast.walk(tree):
        name = None
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") not in ("self", "cls"):
            name = node.attr
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "getattr":
            name = getattr(node.args[1], "value", None)
        elif isinstance(node, ast.keyword) and node.arg == "fastpath":
            yield node.arg
        elif isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                path = f"{node.module}.{alias.name}" if hasattr(node, "module") else alias.name
                is_inner = path.startswith(INNER_MODULES) and path.count(".") > 1
                if is_inner or ("._" in path and not path.startswith((*PACKAGES, "__future__"))):
                    yield path
        if str(name).startswith("_") and not name.endswith("__") and name not in allowed:
            yield name


def test_the_source_uses_no_private_part():
    trees = {path: ast.parse(text) for path, text in SOURCE.items()}
    ours = {name for tree in trees.values() for name in defined_names(tree)} - KNOWN_PRIVATE
    found = []
    for path, tree in trees.items():
        if not Path(path).is_relative_to(NUMBA):
            hidden = set() if Path(path) == Path("fcblock/circuit/builder.py") else OF_CIRCUIT
            found += [(path, use) for use in private_uses(tree, (ours - hidden) | DOCUMENTED)]
    assert found == []


@pytest.mark.parametrize(
    "line",
    [
        "xr.Variable(dims, data, fastpath=True)",
        "xr.Dataset._construct_direct(variables)",
        "from xarray.indexes import PandasIndex",
        "import xarray.core.indexing",
        "getattr(quantity, '_units')",
        "self.session._subscribed_connections",
    ],
)
def test_the_scan_finds_a_private_part(line):
    assert list(private_uses(ast.parse(line), DOCUMENTED))
