"""Imports point one way, and a module's name means one thing."""

import ast
from collections import Counter
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1] / "tpwd_jax"
# Each may import from those before it.
LAYERS = [
    "errors",
    "progress",
    "device",
    "core",
    "mixture",
    "reading",
    "panel",
    "estimator",
    "inference",
    "slopes",
    "treatment",
    "network",
    "results",
    "api",
    "comparators",
    "montecarlo",
    "cli",
    "__main__",
]
MODULES = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})


def imported_layers(module):
    for node in ast.walk(ast.parse(module.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom | ast.Import):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for package, *rest in (f"{prefix}{name.name}".split(".") for name in node.names):
                if package == "tpwd_jax" and rest:
                    # The package's own lazy names stand above all but the command.
                    yield rest[0] if rest[0] in LAYERS else "montecarlo"


def test_imports_point_one_way():
    upward = [
        (str(module.relative_to(PACKAGE)), layer)
        for module in MODULES
        for layer in imported_layers(module)
        if LAYERS.index(layer) > LAYERS.index(Path(module.relative_to(PACKAGE).parts[0]).stem)
    ]
    assert upward == []


def test_no_two_modules_share_a_name():
    names = Counter(m.parent.name if m.stem == "__init__" else m.stem for m in MODULES)
    assert [name for name, count in names.items() if count > 1] == []
