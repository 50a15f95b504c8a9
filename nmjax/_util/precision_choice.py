"""Whether the code that is importing nmjax has chosen JAX's precision above that import.

JAX stores only the flag's value, so `jax.config.update("jax_enable_x64", False)` leaves nothing
behind that differs from the default. That call is therefore looked for in the importer's source.
One in a notebook, or in a function that has returned, is not seen.
"""

import ast
import inspect
import linecache
import sys
from collections.abc import Iterator
from enum import IntEnum
from types import FrameType

FLAG = "jax_enable_x64"

Place = tuple[int, int]
"""A line and a column."""


class Update(IntEnum):
    """Whether an update of the flag has run."""

    NONE = 0
    POSSIBLE = 1
    CERTAIN = 2


def earlier_update() -> Update:
    """What the code on the call stack has done before the line that it is now running."""
    found = Update.NONE
    frame = inspect.currentframe()
    while frame is not None:
        # Only code that names both the function and the flag is worth reading.
        if "update" in frame.f_code.co_names and FLAG in frame.f_code.co_consts:
            found = max(found, _update_in(frame))
        frame = frame.f_back
    return found


def _update_in(frame: FrameType) -> Update:
    source = _source(frame)
    position = inspect.getframeinfo(frame, context=0).positions
    if not source or position is None or position.col_offset is None:
        return Update.POSSIBLE
    try:
        module = ast.parse(source)
    except SyntaxError:  # The file has changed since it was loaded.
        return Update.POSSIBLE
    passed = _statements_before(module, (frame.f_lineno, position.col_offset))
    return max(map(_update_by, passed), default=Update.NONE)


def _source(frame: FrameType) -> str:
    if frame.f_back is None and sys.argv[:1] == ["-c"]:
        # The text of `python -c` stands just before the program's own arguments.
        return sys.orig_argv[-len(sys.argv)]
    if frame.f_code.co_filename == "<string>":  # Any text that `exec` runs has this name.
        return ""
    return "".join(linecache.getlines(frame.f_code.co_filename, frame.f_globals))


def _statements_before(node: ast.AST, place: Place) -> Iterator[ast.stmt]:
    """The statements that end before `place`, in the blocks that hold it."""
    for _, block in ast.iter_fields(node):
        if not isinstance(block, list):
            continue
        statements = [x for x in block if isinstance(x, ast.stmt | ast.ExceptHandler)]
        for index, statement in enumerate(statements):
            start = (statement.lineno, statement.col_offset)
            end = (statement.end_lineno or 0, statement.end_col_offset or 0)
            if start <= place < end:
                yield from (x for x in statements[:index] if isinstance(x, ast.stmt))
                yield from _statements_before(statement, place)


def _update_by(statement: ast.stmt) -> Update:
    """What a statement that has been passed did to the flag."""
    if isinstance(statement, ast.FunctionDef | ast.AsyncFunctionDef):
        return Update.NONE
    if isinstance(statement, ast.Expr | ast.Assign) and _is_update(statement.value):
        return Update.CERTAIN
    if isinstance(statement, ast.With | ast.Try) and Update.CERTAIN in map(
        _update_by, statement.body
    ):
        return Update.CERTAIN
    return Update.POSSIBLE if any(map(_is_update, ast.walk(statement))) else Update.NONE


def _is_update(node: ast.AST) -> bool:
    match node:
        case ast.Call(func=ast.Attribute(attr="update"), args=[ast.Constant(value=name), *_]):
            return name == FLAG
    return False
