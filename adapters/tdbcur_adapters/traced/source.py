"""What the source of the user's code says."""

import ast
import linecache
from collections.abc import Iterator
from functools import lru_cache

SCOPES = ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef
COMPREHENSIONS = ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp
LOOPS = ast.For, ast.While


def text_of(file: str) -> str:
    """Empty if it cannot be read."""
    return "".join(linecache.getlines(file))


@lru_cache(maxsize=32)
def parsed(text: str) -> ast.Module | None:
    try:
        return ast.parse(text) if text else None
    except (SyntaxError, ValueError):
        return None


def within(node: ast.AST, *stops: type) -> Iterator[ast.AST]:
    """`node` and all that it holds, but for what is inside `stops` or another scope."""
    yield node
    if not isinstance(node, (*SCOPES, *stops)):
        for child in ast.iter_child_nodes(node):
            yield from within(child, *stops)


def leaves(statements: list[ast.stmt], *jumps: type) -> bool:
    """Whether a `return`, or one of these jumps out of a loop, goes beyond `statements`."""
    if any(isinstance(node, ast.Return) for each in statements for node in within(each)):
        return True
    nodes = [node for each in statements for node in within(each, *LOOPS)]
    return any(isinstance(node, jumps) or (isinstance(node, LOOPS) and leaves(node.orelse, *jumps)) for node in nodes)


def ends_a_loop(file: str, line: int) -> bool | None:
    """Whether a test on this line decides how many iterations a loop takes. None if there is no source."""
    lines = _endings(file, len(linecache.getlines(file)))
    return None if lines is None else line in lines


@lru_cache(maxsize=32)
def _endings(file: str, _: int) -> set[int] | None:
    if not (tree := parsed(text_of(file))):
        return None
    loops = [node for node in ast.walk(tree) if isinstance(node, LOOPS)]
    tests = [loop.test for loop in loops if isinstance(loop, ast.While)]
    tests += [
        node.test for loop in loops for node in within(loop) if isinstance(node, ast.If) and leaves([node], ast.Break)
    ]
    return {line for test in tests for line in range(test.lineno, (test.end_lineno or 0) + 1)}


def start_of_loop(file: str, line: int) -> int | None:
    """The first line of the innermost loop around this one."""
    loops = (node for node in ast.walk(parsed(text_of(file)) or ast.Pass()) if isinstance(node, LOOPS))
    return max((each.lineno for each in loops if each.lineno <= line <= (each.body[-1].end_lineno or 0)), default=None)


def in_a_while_loop(file: str, line: int) -> ast.While | None:
    nodes = ast.walk(parsed(text_of(file)) or ast.Pass())
    return next((n for n in nodes if isinstance(n, ast.While) and n.lineno <= line <= (n.end_lineno or 0)), None)
