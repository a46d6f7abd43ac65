"""Compile the user's functions again with their regions marked, so that a branch forks only the code around it.

A statement with a branch in it, and the body of a loop, become

    for region in marks.each_way(site, lambda: (the, variables, it, assigns)):
        with region:
            ...

unless a jump leaves them. Ranges, calls, subscripts and assignments to attributes go through `marks` too. The new code
keeps its line numbers, and takes the place of the old only during a recording.
"""

import ast
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any

from tdbcur_adapters.traced import marks
from tdbcur_adapters.traced.source import COMPREHENSIONS, leaves, text_of, within

MARKS = "\0marks"  # a constant that the module takes the place of, so that no name is added to the user's
BRANCHES = ast.If, ast.IfExp, ast.BoolOp, ast.Assert, ast.While, ast.Match, ast.Compare, ast.Not
UNSUITED = ast.Yield, ast.YieldFrom, ast.Await, ast.NamedExpr
MESSAGES = {"print", "warn", "warning", "info", "debug"}
EXITS = {"exit", "quit"}


def rewritten(function: FunctionType) -> CodeType | None:
    """None if its source cannot be found."""
    old = function.__code__
    new = _compiled(old.co_filename, text_of(old.co_filename)).get((old.co_name, old.co_firstlineno))
    arguments = old.co_argcount + old.co_kwonlyargcount
    same = new and (new.co_freevars, new.co_varnames[:arguments]) == (old.co_freevars, old.co_varnames[:arguments])
    return new if same else None


@lru_cache(maxsize=32)
def _compiled(file: str, text: str) -> dict[tuple[str, int], CodeType]:
    """The whole file is compiled, but never run. So each function closes over what it did before."""
    try:
        tree = ast.parse(text)
        for node in list(_outermost_functions(tree)):
            _Marker().visit(node)
        module = _linked(compile(ast.fix_missing_locations(tree), file, "exec", dont_inherit=True))
    except (SyntaxError, ValueError, RecursionError):
        return {}
    return {(code.co_name, code.co_firstlineno): code for code in _codes(module) if code.co_name[0] != "<"}


def _outermost_functions(node: ast.AST) -> Iterator[ast.FunctionDef]:
    for child in ast.iter_child_nodes(node):
        yield from [child] if isinstance(child, ast.FunctionDef) else _outermost_functions(child)


def _linked(code: CodeType) -> CodeType:
    constants = [marks if type(each) is str and each == MARKS else each for each in code.co_consts]
    return code.replace(co_consts=tuple(_linked(each) if isinstance(each, CodeType) else each for each in constants))


def _codes(code: CodeType) -> Iterator[CodeType]:
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield each
            yield from _codes(each)


class _Marker(ast.NodeTransformer):
    def __init__(self) -> None:
        self._globals: set[str] = set()
        self._count = 0

    def visit_ClassDef(self, node: ast.ClassDef) -> Any:
        return node

    def visit_FunctionDef(self, node: ast.FunctionDef) -> Any:
        inside = [each for statement in node.body for each in within(statement)]
        if any(isinstance(each, ast.Yield | ast.YieldFrom) for each in inside):
            return node
        declared = [each for each in inside if isinstance(each, ast.Global | ast.Nonlocal)]
        outer, self._globals = (
            self._globals,
            {n for each in declared if isinstance(each, ast.Global) for n in each.names},
        )
        node.body = [each for statement in node.body for each in self._statements(statement)]
        if declared:  # a caller's region must be able to undo these
            noted = ast.Expr(_mark("will_assign", *self._variables({n for each in declared for n in each.names})))
            node.body[:0] = [*declared, _at(noted, node.body[0])]
        self._globals = outer
        return node

    def visit_Global(self, node: ast.stmt) -> Any:
        return _at(ast.Pass(), node)  # it has moved to the top

    visit_Nonlocal = visit_Global

    def visit(self, node: ast.AST) -> Any:
        if not isinstance(node, ast.stmt) or isinstance(node, ast.FunctionDef | ast.ClassDef):
            return super().visit(node)
        forks = any(isinstance(each, BRANCHES) for each in within(node)) and not leaves([node], ast.Break, ast.Continue)
        names, new = _assigned([node]), super().visit(node)
        new = new if isinstance(new, list) else [new]
        return self._region(new, names, node) if forks and not isinstance(node, ast.With | ast.Try) else new

    def visit_For(self, node: ast.For | ast.While) -> Any:
        names, closed = _assigned(node.body), not leaves(node.body, ast.Break)
        self.generic_visit(node)
        node.body = self._region(node.body, names, node, in_a_loop=True) if closed else node.body
        if closed and isinstance(node, ast.For) and isinstance(node.target, ast.Name):
            node.iter = _at(_mark("iterations", node.iter, _site(node), *self._variables(names)), node.iter)
        return node

    visit_While = visit_For

    def visit_If(self, node: ast.If) -> Any:
        ends = [block for block in (node.body, node.orelse) if _only_fails(block)]
        self.generic_visit(node)
        for block in ends:  # its message, or what it saves, may need numbers
            block.insert(0, _at(ast.Expr(_mark("will_fail")), node))
        return node

    def visit_Assert(self, node: ast.Assert) -> Any:
        self.generic_visit(node)
        node.msg = node.msg and _at(ast.BoolOp(ast.Or(), [_mark("will_fail"), node.msg]), node)
        return node

    def visit_Try(self, node: ast.Try) -> Any:
        self.generic_visit(node)
        if node.handlers:
            node.body = [_at(ast.With([ast.withitem(_mark("catching"))], node.body), node)]
        return node

    def visit_Expr(self, node: ast.Expr) -> Any:
        silent = _called(node) in MESSAGES
        self.generic_visit(node)
        return _at(ast.If(_mark("may_print"), [node], []), node) if silent else node

    def visit_Call(self, node: ast.Call) -> Any:
        self.generic_visit(node)
        node.func = _at(_mark("callee", node.func), node.func)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        self.generic_visit(node)
        node.value = _at(_mark("items", node.value), node.value)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        self.generic_visit(node)
        if isinstance(node.ctx, ast.Store):
            node.value = _at(_mark("attributes", node.value), node.value)
        return node

    def visit_match_case(self, node: ast.match_case) -> Any:
        node.body = [each for statement in node.body for each in self._statements(statement)]
        return node

    def visit_ListComp(self, node: ast.ListComp | ast.GeneratorExp) -> Any:
        inside = list(ast.walk(node.elt))
        self.generic_visit(node)
        if any(isinstance(each, BRANCHES) for each in inside) and not any(isinstance(e, UNSUITED) for e in inside):
            node.elt = _at(ast.Call(_mark("callee", _function(node.elt)), [], []), node.elt)
        return node

    visit_GeneratorExp = visit_ListComp

    def _statements(self, node: ast.stmt) -> list[ast.stmt]:
        new = self.visit(node)
        return new if isinstance(new, list) else [new]

    def _variables(self, names: set[str]) -> tuple[ast.expr, ast.expr]:
        closure = _function(ast.Tuple([ast.Name(name, ast.Load()) for name in sorted(names)], ast.Load()))
        return closure, ast.Tuple([ast.Constant(name) for name in sorted(names & self._globals)], ast.Load())

    def _region(self, body: list[ast.stmt], names: set[str], at: ast.stmt, in_a_loop: bool = False) -> list[ast.stmt]:
        self._count += 1
        name = f"region {self._count}"
        ways = _mark("each_way", _site(at), *self._variables(names), ast.Constant(in_a_loop))
        once = ast.With([ast.withitem(ast.Name(name, ast.Load()))], body)
        return [_at(ast.For(ast.Name(name, ast.Store()), ways, [_at(once, at)], []), at)]


def _assigned(statements: list[ast.stmt]) -> set[str]:
    nodes = [node for each in statements for node in within(each, *COMPREHENSIONS)]
    names = {node.id for node in nodes if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load)}
    return names | {node.name for node in nodes if isinstance(node, ast.FunctionDef)}


def _called(node: ast.stmt) -> str | None:
    function = node.value.func if isinstance(node, ast.Expr) and isinstance(node.value, ast.Call) else None
    return getattr(function, "id", None) or getattr(function, "attr", None)


def _only_fails(block: list[ast.stmt]) -> bool:
    ends = bool(block) and (isinstance(block[-1], ast.Raise) or _called(block[-1]) in EXITS)
    return ends and not leaves(block, ast.Break, ast.Continue)


def _site(node: ast.stmt) -> ast.Constant:
    return ast.Constant(f"{node.lineno}:{node.col_offset}")


def _mark(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Attribute(ast.Constant(MARKS), name, ast.Load()), list(arguments), [])


def _function(body: ast.expr) -> ast.Lambda:
    return ast.Lambda(ast.arguments([], [], None, [], [], None, []), body)


def _at(new: Any, old: Any) -> Any:
    """With the first line of `old` alone: a call is on its last line, for a traceback."""
    new.lineno = new.end_lineno = old.lineno
    new.col_offset = new.end_col_offset = old.col_offset
    return new
