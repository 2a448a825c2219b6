"""The portable step, read with its comments and cut down to what one law needs.

Options that the law does not use are decided here, so that the exported code has no dead branch, empty loop or
unused table.
"""

import ast
import copy
import inspect
import io
import tokenize
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np

from fedctrl.exporting._portable import memory
from fedctrl.exporting._portable.memory import PortableLaw, PortableState

# --- Reading the source


@dataclass(frozen=True)
class Remarks:
    """What surrounds a statement in the source."""

    gap: bool = False  # an empty line comes first
    above: tuple[str, ...] = ()
    beside: str = ""


def remarks_of(statement: ast.stmt) -> Remarks:
    return getattr(statement, "remarks", Remarks())


def set_remarks(statement: ast.stmt, remarks: Remarks) -> None:
    statement.remarks = remarks  # type: ignore[attr-defined]


def parse(module: ModuleType) -> ast.Module:
    """The module's syntax tree, in which each statement carries its `Remarks`."""
    text = inspect.getsource(module)
    lines = [line.strip() for line in text.splitlines()]
    tokens = tokenize.generate_tokens(io.StringIO(text).readline)
    comments = {token.start[0]: token.string.lstrip("# ") for token in tokens if token.type == tokenize.COMMENT}

    tree = ast.parse(text)
    for statement in ast.walk(tree):
        if isinstance(statement, ast.stmt):
            first = statement.lineno
            while first > 1 and lines[first - 2].startswith("#"):
                first -= 1
            above = tuple(comments[number] for number in range(first, statement.lineno))
            gap = first > 1 and not lines[first - 2]
            set_remarks(statement, Remarks(gap, above, comments.get(statement.lineno, "")))
    return tree


def declared_names(scope: ast.Module | ast.ClassDef | ast.FunctionDef) -> dict[str, Remarks]:
    """The names, or the attributes of `self`, that a scope assigns or annotates, in order."""
    names = {}
    for statement in scope.body:
        match statement:
            case (
                ast.AnnAssign(target=ast.Name(id=name) | ast.Attribute(attr=name))
                | ast.Assign(targets=[ast.Name(id=name) | ast.Attribute(attr=name)])
            ):
                names[name] = remarks_of(statement)
    return names


# --- Cutting it down


@dataclass(frozen=True)
class Variable:
    """A constant, a table or a part of the state."""

    name: str
    value: Any
    remarks: Remarks

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.value)

    @classmethod
    def described(cls, name: str, value: Any, comment: str = "") -> "Variable":
        return cls(name, value, Remarks(beside=comment))

    @property
    def kind(self) -> str:
        return {"b": "bool", "i": "int", "f": "float"}[np.asarray(self.value).dtype.kind]


@dataclass(frozen=True)
class Procedure:
    name: str
    summary: str
    parameters: dict[str, str]  # name -> "int", "float" or "Vector"; without the state and the law
    locals: dict[str, str]  # name -> "bool", "int" or "float"
    body: list[ast.stmt]
    returns_value: bool
    uses_state: bool
    module: str


class Program:
    """`procedures` lists callees before their callers. `state` maps each section's name to its variables."""

    def __init__(self, law: PortableLaw, modules: Sequence[ModuleType], entries: Sequence[str]) -> None:
        self.law = law
        self._initial_state = PortableState(law)
        self._definitions: dict[str, tuple[ast.FunctionDef, str]] = {}
        self.module_summaries: dict[str, str] = {}
        for module in modules:
            tree = parse(module)
            self.module_summaries[module.__name__] = ast.get_docstring(tree) or ""
            for node in tree.body:
                if isinstance(node, ast.FunctionDef):
                    self._definitions[node.name] = node, module.__name__

        self.procedures: dict[str, Procedure] = {}
        for name in entries:
            self._procedure(name)
        self.procedures = {name: procedure for name, procedure in self.procedures.items() if procedure.body}
        self._collect_variables()

    # --- Variables

    def _collect_variables(self) -> None:
        nodes = [node for procedure in self.procedures.values() for node in walk(procedure.body)]
        used = {node.id for node in nodes if isinstance(node, ast.Name)}
        used |= {ast.unparse(node) for node in nodes if isinstance(node, ast.Attribute)}
        tree = parse(memory)
        classes = {node.name: node for node in tree.body if isinstance(node, ast.ClassDef)}

        self.constants = [
            Variable(name, getattr(memory, name), remarks)
            for name, remarks in declared_names(tree).items()
            if name in used and name.isupper()
        ]
        of_law = [
            Variable(name.upper(), self._law_value(name), remarks)
            for name, remarks in declared_names(classes["PortableLaw"]).items()
            if f"law.{name}" in used
        ]
        self.constants += [variable for variable in of_law if not variable.shape]
        self.tables = [variable for variable in of_law if variable.shape]

        self.state: dict[str, list[Variable]] = {}
        for section in classes["PortableState"].body:
            if isinstance(section, ast.FunctionDef) and section.name.startswith("declare_"):
                self.state[section.name.removeprefix("declare_")] = [
                    Variable(name, getattr(self._initial_state, name), remarks)
                    for name, remarks in declared_names(section).items()
                    if f"s.{name}" in used
                ]

    def constant_value(self, expression: ast.expr) -> int | None:
        """The value of a size or an index, if the law alone decides it."""
        match expression:
            case ast.Constant(value=int() as value):
                return value
            case ast.Attribute(value=ast.Name(id="law"), attr=name):
                return getattr(self.law, name)
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as operator, right=right):
                a, b = self.constant_value(left), self.constant_value(right)
                if a is not None and b is not None:
                    return a + b if isinstance(operator, ast.Add) else a - b
        return None

    def _law_value(self, name: str) -> Any:
        value = getattr(self.law, name)
        return value[0] if self.same_in_all_laws(name) else value

    def same_in_all_laws(self, name: str) -> bool:
        table = getattr(self.law, name)
        return name in memory.PER_LAW and bool((table == table[0]).all())

    # --- Procedures

    def _procedure(self, name: str) -> Procedure:
        if name in self.procedures:
            return self.procedures[name]
        definition, module = self._definitions[name]
        body = self._specialized(copy.deepcopy(definition.body[1:]))
        nodes = list(walk(body))
        callees = [self._procedure(called) for node in nodes if (called := callee_name(node)) in self._definitions]

        arguments = [argument for argument in definition.args.args if argument.arg not in ("s", "law")]
        parameters = {argument.arg: ast.unparse(argument.annotation or argument) for argument in arguments}
        reads_state = any(isinstance(node, ast.Name) and node.id == "s" for node in nodes)
        self.procedures[name] = Procedure(
            name=name,
            summary=ast.get_docstring(definition) or "",
            parameters=parameters,
            locals=self._locals(body, parameters),
            body=body,
            returns_value=bool(body) and isinstance(body[-1], ast.Return),
            uses_state=reads_state or any(callee.uses_state for callee in callees),
            module=module,
        )
        return self.procedures[name]

    def _specialized(self, statements: list[ast.stmt]) -> list[ast.stmt]:
        """The statements without the branches that this law never takes."""
        kept: list[ast.stmt] = []
        for statement in statements:
            replacement = self._specialized_statement(statement)
            if replacement and replacement[0] is not statement:
                outer, inner = remarks_of(statement), remarks_of(replacement[0])
                set_remarks(replacement[0], replace(inner, gap=outer.gap, above=outer.above + inner.above))
            kept += replacement
        return kept

    def _specialized_statement(self, statement: ast.stmt) -> list[ast.stmt]:
        if isinstance(statement, ast.If):
            statement.test = _Simplifier(self).visit(statement.test)
            if isinstance(statement.test, ast.Constant):
                return self._specialized(statement.body if statement.test.value else statement.orelse)
            statement.body = self._specialized(statement.body)
            statement.orelse = self._specialized(statement.orelse)
        elif isinstance(statement, ast.While):
            statement.body = self._specialized(statement.body)
        elif isinstance(statement, ast.For):
            statement.iter = _Simplifier(self).visit(statement.iter)
            start, stop = map(self.constant_value, loop_range(statement))
            if stop is not None and start == stop:
                return []
            statement.body = self._specialized(statement.body)
        elif isinstance(statement, ast.Expr) and not self._procedure(callee_name(statement.value)).body:
            return []
        else:
            return [_Simplifier(self).visit(statement)]
        return [statement] if statement.body or statement.orelse else []

    def _locals(self, body: list[ast.stmt], parameters: dict[str, str]) -> dict[str, str]:
        """The type of each local variable, which is that of the first value that it is given."""
        kinds: dict[str, str] = {}
        for node in walk(body):
            match node:
                case ast.For(target=ast.Name(id=name)):
                    kinds.setdefault(name, "int")
                case ast.Assign(targets=[ast.Name(id=name)], value=value) if name not in kinds:
                    kinds[name] = self._kind(value, parameters | kinds)
        return kinds

    def _kind(self, expression: ast.expr, known: dict[str, str]) -> str:
        match expression:
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
                return "bool"
            case ast.Name(id=name) if name in known:
                return "float" if known[name] == "Vector" else known[name]
            case ast.BinOp(left=part) | ast.UnaryOp(operand=part) | ast.Subscript(value=part):
                return self._kind(part, known)
            case ast.Call(func=ast.Name(id="min" | "max" | "abs"), args=[part, *_]):
                return self._kind(part, known)
            case ast.Call():
                return "float"
            case ast.Constant(value=value):
                return type(value).__name__
            case ast.Name(id=name):
                return type(getattr(memory, name)).__name__
            case ast.Attribute(value=ast.Name(id=owner), attr=name):
                return Variable(
                    name, getattr(self.law if owner == "law" else self._initial_state, name), Remarks()
                ).kind
        raise NotImplementedError(f"Not part of the portable language: {ast.unparse(expression)}")


class _Simplifier(ast.NodeTransformer):
    """Fills in the law's options, and drops the number of the law from tables that are the same in all."""

    def __init__(self, program: Program) -> None:
        self.program = program

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        if ast.unparse(node.value) == "law" and isinstance(option := getattr(self.program.law, node.attr), bool):
            return ast.Constant(option)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Not) and isinstance(node.operand, ast.Constant):
            return ast.Constant(not node.operand.value)
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        decisive = isinstance(node.op, ast.Or)
        if any(isinstance(value, ast.Constant) and value.value == decisive for value in node.values):
            return ast.Constant(decisive)
        node.values = [value for value in node.values if not isinstance(value, ast.Constant)]
        if not node.values:
            return ast.Constant(not decisive)
        return node if len(node.values) > 1 else node.values[0]

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        self.generic_visit(node)
        match node:
            case ast.Subscript(value=ast.Attribute(value=ast.Name(id="law"), attr=name), slice=index):
                if self.program.same_in_all_laws(name):
                    if not isinstance(index, ast.Tuple):
                        return node.value
                    del index.elts[0]
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        node.args = [argument for argument in node.args if ast.unparse(argument) not in ("s", "law")]
        return node


def walk(statements: Sequence[ast.AST]) -> Iterator[ast.AST]:
    """Every node, in the order of the source."""
    for node in statements:
        yield node
        yield from walk(list(ast.iter_child_nodes(node)))


def callee_name(node: ast.AST | None) -> str:
    """The name of the function, if the node is a call."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


def loop_range(node: ast.For) -> tuple[ast.expr, ast.expr]:
    """Where a `for ... in range(...)` starts, and the value before which it stops."""
    assert isinstance(node.iter, ast.Call)
    *start, stop = node.iter.args
    return start[0] if start else ast.Constant(0), stop
