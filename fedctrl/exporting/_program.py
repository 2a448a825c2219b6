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
from dataclasses import dataclass, fields, replace
from types import ModuleType
from typing import Any

import numpy as np

from fedctrl.exporting._portable import memory
from fedctrl.exporting._portable.memory import PortableLaw, PortableQP, PortableState, SolverState

BUILT_IN = "abs", "max", "min", "range", "sqrt"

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


def declared_names(scope: ast.Module | ast.ClassDef | ast.FunctionDef) -> list[tuple[str, Remarks]]:
    """The names, or the attributes of `self`, that a scope assigns or annotates, in order."""
    names = []
    for statement in scope.body:
        match statement:
            case (
                ast.AnnAssign(target=ast.Name(id=name) | ast.Attribute(attr=name))
                | ast.Assign(targets=[ast.Name(id=name) | ast.Attribute(attr=name)])
            ):
                names.append((name, remarks_of(statement)))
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


def flattened(owner: object, prefix: str = "") -> dict[str, Any]:
    """The values of a law or a state by name, with `target.x` as "target_x"."""
    values: dict[str, Any] = {}
    for name, value in vars(owner).items():
        is_part = isinstance(value, PortableQP | SolverState)
        values |= flattened(value, f"{name}_") if is_part else {prefix + name: value}
    return values


class Program:
    """`procedures` lists callees before their callers. `state` maps each section's name to its variables."""

    def __init__(self, law: PortableLaw, modules: Sequence[ModuleType], entries: Sequence[str]) -> None:
        self.law = law
        self.values = {"law": flattened(law), "s": flattened(PortableState(law))}
        self._parts = [name for name, value in vars(law).items() if isinstance(value, PortableQP)]
        self._per_law = {field.name for field in fields(law) if field.type == "PerLaw"}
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

    def _part_and_base(self, name: str) -> tuple[str, str]:
        """("target_", "solve") for "target_solve", and ("", "solve") for "solve"."""
        part, _, base = name.partition("_")
        return (f"{part}_", base) if part in self._parts else ("", name)

    # --- Variables

    def _collect_variables(self) -> None:
        nodes = [node for procedure in self.procedures.values() for node in walk(procedure.body)]
        used = {node.id for node in nodes if isinstance(node, ast.Name)}
        used |= {ast.unparse(node) for node in nodes if isinstance(node, ast.Attribute)}
        tree = parse(memory)
        scopes = {node.name: node for node in walk([tree]) if isinstance(node, ast.ClassDef | ast.FunctionDef)}

        def declared_in(scope: str, owner: str, prefixes: Sequence[str] = ("",)) -> list[Variable]:
            names = [(prefix + name, remarks) for prefix in prefixes for name, remarks in declared_names(scopes[scope])]
            return [Variable(name, self._value(owner, name), r) for name, r in names if f"{owner}.{name}" in used]

        each_qp = ["", *(f"{part}_" for part in self._parts)]
        of_law = declared_in("PortableLaw", "law") + declared_in("PortableQP", "law", each_qp)
        of_law = [replace(variable, name=variable.name.upper()) for variable in of_law]
        self.constants = [Variable(name, getattr(memory, name), r) for name, r in declared_names(tree) if name in used]
        self.constants += [variable for variable in of_law if not variable.shape]
        self.tables = [variable for variable in of_law if variable.shape]

        sections = "arguments", "settings", "results", "memory", "workspace"
        self.state = {section: declared_in(f"declare_{section}", "s") for section in sections}
        taken = {variable.name for section in self.state.values() for variable in section}
        self.state["workspace"] += [v for v in declared_in("declare_solver", "s", each_qp) if v.name not in taken]

    def constant_value(self, expression: ast.expr) -> int | None:
        """The value of a size or an index, if the law alone decides it."""
        match expression:
            case ast.Constant(value=int() as value):
                return value
            case ast.Attribute(value=ast.Name(id="law"), attr=name):
                return self.values["law"][name]
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as operator, right=right):
                a, b = self.constant_value(left), self.constant_value(right)
                if a is not None and b is not None:
                    return a + b if isinstance(operator, ast.Add) else a - b
        return None

    def _value(self, owner: str, name: str) -> Any:
        value = self.values[owner][name]
        return value[0] if owner == "law" and self.same_in_all_laws(name) else value

    def same_in_all_laws(self, name: str) -> bool:
        table = self.values["law"][name]
        is_per_law = name in self._per_law or self._part_and_base(name)[1] in self._per_law
        return is_per_law and bool((table == table[0]).all())

    # --- Procedures

    def _procedure(self, name: str) -> Procedure:
        if name in self.procedures:
            return self.procedures[name]
        prefix, base = self._part_and_base(name)
        definition, module = self._definitions[base]
        body = self._specialized([_Flattener(prefix).visit(node) for node in copy.deepcopy(definition.body[1:])])
        nodes = list(walk(body))
        callees = [self._procedure(called) for called in map(callee_name, nodes) if called and called not in BUILT_IN]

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
                return Variable.described(name, self.values[owner][name]).kind
        raise NotImplementedError(f"Not part of the portable language: {ast.unparse(expression)}")


class _Flattener(ast.NodeTransformer):
    """Each QP gets its own copy of the solver: `solve(s.target, law.target)` becomes `target_solve()`.

    In that copy, which has the `prefix` "target_", `s.x` is `s.target_x`, as `s.target.x` is anywhere else.
    """

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        owner, *path = ast.unparse(node).split(".")
        prefix = "" if path[0] in memory.SHARED else self.prefix
        return ast.Attribute(ast.Name(owner), prefix + "_".join(path), node.ctx)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = callee_name(node)
        match node.args:
            case [ast.Attribute(value=ast.Name(id="s"), attr=part), ast.Attribute(attr=same), *rest] if part == same:
                name, node.args = f"{part}_{name}", rest
            case _ if name not in BUILT_IN:
                name = self.prefix + name
        arguments = [self.visit(argument) for argument in node.args if ast.unparse(argument) not in ("s", "law")]
        return ast.Call(ast.Name(name), arguments, [])


class _Simplifier(ast.NodeTransformer):
    """Fills in the law's options, and drops the number of the law from tables that are the same in all."""

    def __init__(self, program: Program) -> None:
        self.program = program

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        if ast.unparse(node.value) == "law" and isinstance(option := self.program.values["law"].get(node.attr), bool):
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
