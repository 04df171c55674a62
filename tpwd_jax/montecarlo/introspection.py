"""What Python can tell of a function: the variables that it reads, and its text."""

import ast
import dis
import functools
import linecache
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from types import CodeType, FunctionType
from typing import Any


def variables_read(function: FunctionType) -> dict[str, Any]:
    """The globals, the enclosing variables and the attributes of its own that it may read."""
    code, scope = function.__code__, function.__globals__
    steps = (step for nested in _nested(code) for step in dis.get_instructions(nested))
    names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    reads = {name: scope[name] for name in names if name in scope} | vars(function)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not bound yet
            reads[name] = cell.cell_contents
    return reads


def attributes_read(code: CodeType) -> dict[str, set[str]]:
    """The attributes taken of each variable that is used for nothing else."""
    attributes: dict[str, set[str]] = {}
    used_whole = set()
    for nested in _nested(code):
        steps = (step for step in dis.get_instructions(nested) if step.opname != "EXTENDED_ARG")
        for step, following in pairwise(steps):
            if step.opname not in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF"):
                continue
            if following.opname in ("LOAD_ATTR", "LOAD_METHOD"):
                attributes.setdefault(step.argval, set()).add(following.argval)
            else:
                used_whole.add(step.argval)
    return {name: taken for name, taken in attributes.items() if name not in used_whole}


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def is_written(name: str, member: Any) -> bool:
    """Whether the user wrote this member, and not Python, `enum` or `dataclass`."""
    if not (name.startswith("_") and name.endswith("_")):
        return True
    if isinstance(member, FunctionType) and member.__code__.co_qualname == member.__qualname__:
        return True
    return name == "__call__"


def source_text(code: CodeType) -> str | None:
    """The function's own text, if it has a file. `inspect` gives a whole line of lambdas."""
    linecache.checkcache(code.co_filename)
    text = "".join(linecache.getlines(code.co_filename))
    places = [(line, start) for line, _, start, end in code.co_positions() if line and end]

    def steps_inside(node: Any) -> int:
        body = node.body if isinstance(node, ast.Lambda) else node
        first, last = (body.lineno, body.col_offset), (body.end_lineno, body.end_col_offset)
        return sum(first <= place < last for place in places)

    candidates = _functions_by_line(text).get(code.co_firstlineno)
    if not candidates:
        return None
    return ast.get_source_segment(text, max(reversed(candidates), key=steps_inside))


@functools.lru_cache(maxsize=16)
def _functions_by_line(text: str) -> dict[int, list[ast.AST]]:
    """The outer ones first."""
    functions: dict[int, list[ast.AST]] = {}
    with suppress(SyntaxError):
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.FunctionDef | ast.Lambda):
                first = [*getattr(node, "decorator_list", ()), node][0]
                functions.setdefault(first.lineno, []).append(node)
    return functions
