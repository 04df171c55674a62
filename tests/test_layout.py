"""Imports point one way, and the models have the same shape."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "tpwd_jax"
MODELS = ["gfe", "slopes", "did", "network"]

# Each may import from those before it.
LAYERS = [
    *(
        "errors",
        "design",
        "progress",
        "device",
        "linear",
        "options",
        "mixture",
        "core",
        "inference",
    ),
    *(
        "reading",
        "panel",
        "report",
        *MODELS,
        "counts",
        "many",
        "results",
        "api",
        "comparators",
        "montecarlo",
    ),
    *("cli", "__main__"),
]
MODULES = sorted(
    set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py", PACKAGE / "models/__init__.py"}
)


def layer(names):
    """The package's lazy names stand above all but the command line."""
    if names[0] == "models":
        return LAYERS.index(names[1])
    return LAYERS.index(names[0] if names[0] in LAYERS else "montecarlo")


def imported(module):
    for node in ast.walk(ast.parse(module.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom | ast.Import):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for package, *rest in (f"{prefix}{name.name}".split(".") for name in node.names):
                if package == "tpwd_jax" and rest:
                    yield rest


def test_imports_point_one_way():
    upward = [
        (str(module.relative_to(PACKAGE)), ".".join(names))
        for module in MODULES
        for names in imported(module)
        if layer(names) > layer(module.relative_to(PACKAGE).with_suffix("").parts)
    ]
    assert upward == []


@pytest.mark.parametrize("model", MODELS)
def test_every_model_has_the_same_files(model):
    files = {file.stem for file in (PACKAGE / "models" / model).iterdir()}
    assert files >= {"options", "fit", "result", "summary", "warnings", "plots"}
