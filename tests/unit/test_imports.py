"""Imports point one way, and the functions that take a frame load neither Prefect nor Great Expectations."""

import ast
import subprocess
import sys

from tests.support import ROOT

# A package may import those on later lines, but none on its own line or an earlier one.
LAYERS = [
    "cli api",
    "flows",
    "synthetic",
    "tasks",
    "reports",
    "readers",
    "store",
    "study",
    "methods.variation",
    "methods.standardize",
    "methods.decomposition methods.subgroups methods.clustering methods.monitoring methods.biases",
    "methods.compare",
    "methods.model",
    "methods.numerics",
    "methods.core",
    "system",
    "common",
]
DEPTH = {name: depth for depth, line in enumerate(LAYERS) for name in line.split()}
# Simulations exercise the product as a user would.
ALLOWED = {("synthetic", "api")}
# Each library, and the only packages that may import it.
CONFINED = {
    "prefect": {"flows"},
    "great_expectations": {"tasks"},
    "duckdb": {"store", "readers", "tasks", "synthetic"},
    "altair": {"reports"},
    "typer": {"cli"},
}


def package(module):
    """None for `casemix` itself."""
    parts = module.split(".")[1:]
    return next((name for name in (".".join(parts[:2]), "".join(parts[:1])) if name in DEPTH), None)


def imports(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from (f"{node.module}.{each.name}" for each in node.names)


def breaches(module, source):
    own = package(module)
    for name in imports(source):
        library = name.split(".")[0]
        other = package(name) if library == "casemix" else None
        upward = other not in (None, own) and DEPTH[other] <= DEPTH.get(own, len(LAYERS))
        if (upward and (own, other) not in ALLOWED) or own not in CONFINED.get(library, {own}):
            yield f"{module} imports {name}"


def test_imports_point_one_way():
    found = []
    for path in (ROOT / "casemix").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        if parts[1] not in ("__init__", "__main__"):
            assert package(".".join(parts)) or parts[1:] == ("methods", "__init__"), path
            found += breaches(".".join(parts), path.read_text(encoding="utf-8"))
    assert found == []


def test_an_import_the_wrong_way_is_noticed():
    assert list(breaches("casemix.methods.core.x", "def f():\n from casemix.methods import numerics"))
    assert list(breaches("casemix.methods.compare.x", "import duckdb"))
    assert list(breaches("casemix.common.errors", "import casemix.cli"))


def test_notebook_functions_plots_and_reports_load_neither_prefect_nor_great_expectations(tmp_path):
    script = f"""
import sys, casemix
from tests.support import SMALL, small_data
for name in casemix.__all__:
    getattr(casemix, name)
result = casemix.standardize(small_data(), **SMALL)
result.plot(), result.report({str(tmp_path / "report.html")!r})
assert not {{"prefect", "great_expectations"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
