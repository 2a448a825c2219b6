"""The portable step, read with its comments and translated for one law into plain statements on single numbers.

Options that the law does not use are decided here, so that the exported code has no dead branch, empty loop or
unused table. In the result every variable is a bare name: in capitals if it is a constant or a table.
"""

import ast
import inspect
import io
import re
import textwrap
import tokenize
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import zip_longest
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fedctrl.exporting import _portable
from fedctrl.exporting._law import PortableLaw
from fedctrl.exporting._portable import memory, observing, solver, stepping
from fedctrl.exporting._portable.memory import SHARED, PortableState, SolverState
from fedctrl.exporting._qp import PortableLayout, PortableQP

MODULES = memory, observing, solver, stepping
"""In the order of the exported code: each calls only those before it."""

BUILT_IN = "abs", "max", "min", "sqrt"

Indices: TypeAlias = list[ast.expr]

_SECTIONS = {
    "arguments": PortableState.declare_arguments,
    "settings": PortableState.default_settings,
    "results": PortableState.declare_results,
    "memory": PortableState.forget_run,
    "workspace": PortableState.declare_workspace,
}
_FURTHER_QPS = "target", "nearest"
_OWNERS = "s", "self", "law", "qp"
_FUNCTIONS = dict(each for owner in (*MODULES, PortableState) for each in inspect.getmembers(owner, inspect.isfunction))

# --- Reading the source


class Remarks(NamedTuple):
    """What surrounds a statement in the source."""

    beside: str = ""
    above: tuple[str, ...] = ()
    gap: bool = False  # an empty line comes first


def remarks_of(node: ast.AST) -> Remarks:
    return vars(node).get("remarks", Remarks())


@cache
def _parsed(source: Any) -> ast.Module:
    """The syntax tree of a module, a class or a function, in which each statement carries its `Remarks`."""
    text = textwrap.dedent(inspect.getsource(source))
    lines = ["first", *(line.strip() for line in text.splitlines())]
    tokens = tokenize.generate_tokens(io.StringIO(text).readline)
    comments = {token.start[0]: token.string.lstrip("# ") for token in tokens if token.type == tokenize.COMMENT}

    tree = ast.parse(text)
    for statement in walk(tree.body, ast.stmt):
        first = statement.lineno
        while lines[first - 1].startswith("#"):
            first -= 1
        above = tuple(comments[number] for number in range(first, statement.lineno))
        statement.remarks = Remarks(comments.get(statement.lineno, ""), above, gap=not lines[first - 1])
    return tree


@cache
def declarations(source: Any) -> dict[str, ast.Assign]:
    """The first assignment to each attribute of `self`, and to each constant, in order."""
    found: dict[str, ast.Assign] = {}
    for statement in walk(_parsed(source).body, ast.Assign):
        for of_self, constant in re.findall(r"self\.(\w+)|\b([A-Z_]{2,})\b", ast.unparse(statement.targets[0])):
            found.setdefault(of_self or constant, statement)
    return found


def walk(nodes: Sequence[ast.AST], kind: Any = ast.AST) -> Iterator[Any]:
    """Every node of this kind."""
    return (node for top in nodes for node in ast.walk(top) if isinstance(node, kind))


def callee(node: ast.AST) -> str:
    """The name of the function, if the node is a call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""


def mapped(node: Any, change: Callable[[ast.expr], Any]) -> Any:
    """A copy of the node, with this change to each expression directly below it."""
    if isinstance(node, list):
        return [change(part) if isinstance(part, ast.expr) else mapped(part, change) for part in node]
    if not isinstance(node, ast.expr | ast.stmt):
        return node
    changed = type(node)(*mapped([getattr(node, field, None) for field in node._fields], change))
    vars(changed)["remarks"] = remarks_of(node)
    return changed


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name), list(arguments), [])


@cache
def _flattened(node: Any, prefix: str = "") -> Any:
    """The node with bare names, and with few ways to say a thing: `law.n_u` is `N_U`, and `a & b` is `a and b`.

    Each QP gets its own copy of the solver: `solve(s.target, law.target)` becomes `target_solve()`. In that copy,
    which has the `prefix` "target_", `s.x` is `target_x`, as `s.target.x` is anywhere else.
    """
    match node:
        case ast.Attribute():
            owner, *path, name = ast.unparse(node).split(".")
            if path and path[0] in _FURTHER_QPS:
                name = f"{path[0]}_{name}"
            elif owner in _OWNERS and name not in SHARED:
                name = prefix + name
            return ast.Name(name if owner in ("s", "self") else name.upper())
        case ast.Call(func=ast.Name(id=name), args=arguments) if name in _FUNCTIONS:
            part = ast.unparse(arguments[0]).removeprefix("s.")
            pairs = zip(inspect.signature(_FUNCTIONS[name]).parameters, arguments, strict=True)
            kept = [_flattened(argument, prefix) for parameter, argument in pairs if parameter not in _OWNERS]
            return _call(f"{part}_{name}" if part in _FURTHER_QPS else prefix + name, *kept)
        case ast.Call(func=ast.Attribute(value=owner, attr=name), args=arguments):
            arguments = [_flattened(argument, prefix) for argument in arguments]
            if name == "where":
                return ast.IfExp(*arguments)
            if name == "clip":
                return _call("min", _call("max", *arguments[:2]), arguments[2])
            if name == "copy":
                return _flattened(owner, prefix)
            if name == "reshape":
                return _call(name, _flattened(owner, prefix), *arguments)
            return _call("full", *arguments, ast.Constant(0.0)) if name == "reals" else _call(name, *arguments)
        case ast.BinOp(left=left, op=ast.BitAnd() | ast.BitOr() as operator, right=right):
            logical = ast.And() if isinstance(operator, ast.BitAnd) else ast.Or()
            return ast.BoolOp(logical, [_flattened(left, prefix), _flattened(right, prefix)])
    return mapped(node, lambda part: _flattened(part, prefix))


# --- The program


class Variable(NamedTuple):
    """A constant, a table or a part of the state."""

    name: str
    value: Any
    remarks: Remarks = Remarks()

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.value)

    @property
    def description(self) -> str:
        return " ".join([*self.remarks.above, self.remarks.beside]).strip()

    @property
    def kind(self) -> str:
        return {"b": "bool", "i": "int", "f": "float"}[np.asarray(self.value).dtype.kind]


class Procedure(NamedTuple):
    function: Callable[..., Any]
    parameters: dict[str, str]  # name -> "int", "float" or "Vector"; without the state and the law
    locals: dict[str, str]  # name -> "bool", "int" or "float"
    body: list[ast.stmt]
    names: set[str]
    """All that it reads, writes or calls, also through other procedures."""
    written: set[str]


class Program:
    """`procedures` lists callees before their callers. `state` maps each section's name to its variables."""

    def __init__(self, law: PortableLaw, initializers: Sequence[str]) -> None:
        self.variables: dict[str, Variable] = {}
        self.declared_as: dict[str, ast.expr] = {}
        """Each variable of the state: the expression that gives its sizes."""
        self.views = {name: _flattened(node.value) for name, node in declarations(PortableState.name_parts).items()}
        self.shared_tables: set[str] = set()
        """Those that are the same under all laws, and so lose their first index."""
        self.procedures: dict[str, Procedure] = {}

        state = PortableState(law)
        further = [part for part in _FURTHER_QPS if hasattr(law, part)]
        constant = self._declare(_portable.StepStatus, dict(_portable.StepStatus.__members__))
        constant += self._declare(_portable, vars(_portable)) + self._declare(solver, vars(solver))
        for source, owner in ((PortableLayout, law), (PortableLaw, law), (PortableQP, law.plan)):
            constant += self._declare(source, vars(owner))
        sections = {section: self._declare(method, vars(state)) for section, method in _SECTIONS.items()}
        sections["workspace"] += self._declare(SolverState.__init__, vars(state))
        for part in further:
            constant += self._declare(PortableQP, vars(getattr(law, part)), f"{part}_")
            sections["workspace"] += self._declare(SolverState.__init__, vars(getattr(state, part)), f"{part}_")

        used = self.used = set(self.procedure("control").names)
        for name in initializers:
            used |= self.procedure(name, only=used).names
        self.procedures = {name: procedure for name, procedure in self.procedures.items() if procedure.body}
        for name in self.shared_tables:
            self.variables[name] = self.variables[name]._replace(value=self.variables[name].value[0])

        self.constants = [self.variables[name] for name in constant if name in used and not self.variables[name].shape]
        self.tables = [self.variables[name] for name in constant if name in used and self.variables[name].shape]
        self.state = {key: [self.variables[name] for name in names if name in used] for key, names in sections.items()}

    def _declare(self, source: Any, values: dict[str, Any], prefix: str = "") -> list[str]:
        """The names of the new variables that this source declares."""
        names, is_state = [], inspect.isfunction(source)
        for attribute, statement in declarations(source).items():
            name = prefix + attribute if is_state else (prefix + attribute).upper()
            if attribute in values and name not in self.variables:
                names.append(name)
                self.variables[name] = Variable(name, values[attribute], remarks_of(statement))
                if is_state:
                    self.declared_as[name] = _flattened(statement.value, prefix)
        return names

    def decided(self, expression: ast.expr) -> Any:
        """The value of a size or a condition, if the law alone decides it; and else None."""
        names = [node.id for node in walk([expression], ast.Name)]
        if not all(name.isupper() for name in names):
            return None
        return eval(ast.unparse(expression), {name: self.variables[name].value for name in names})

    def procedure(self, name: str, only: set[str] | None = None) -> Procedure:
        """It is translated when it is first asked for. Of an initializer, `only` these variables are kept."""
        if name not in self.procedures:
            prefix = next((f"{part}_" for part in _FURTHER_QPS if name.startswith(f"{part}_")), "")
            function = _FUNCTIONS[name.removeprefix(prefix)]
            definition: Any = _parsed(function).body[0]
            parameters = {a.arg: ast.unparse(a.annotation) for a in definition.args.args if a.arg not in _OWNERS}
            source = [_flattened(statement, prefix) for statement in definition.body[1:]]
            if only is not None:
                source = [statement for statement in source if next(walk(statement.targets, ast.Name)).id in only]

            translator = _Translator(self, parameters, ast.Name(f"{prefix.upper()}N_X"))
            body = translator.statements(source)
            names = {node.id for node in walk(body, ast.Name)}
            local = {variable: kind for variable, kind in translator.locals.items() if variable in names}
            names = names.union(*(self.procedures[called].names for called in names & set(self.procedures)))
            self.procedures[name] = Procedure(function, parameters, local, body, names, translator.written)
        return self.procedures[name]


class _Translator:
    """Turns the flattened statements of one procedure into plain ones: a statement on whole arrays becomes loops."""

    def __init__(self, program: Program, parameters: dict[str, str], vector_size: ast.expr) -> None:
        self.program, self.parameters, self.vector_size = program, parameters, vector_size
        self.locals: dict[str, str] = {}
        self.written: set[str] = set()
        self._counters: list[str] = []  # of the loops around the present statement
        self._hoisted: list[ast.stmt] = []  # the sums that it needs first

    def statements(self, source: list[ast.stmt]) -> list[ast.stmt]:
        kept: list[ast.stmt] = []
        for statement in source:
            if plain := self._statement(statement):
                outer, inner = remarks_of(statement), remarks_of(plain[0])
                vars(plain[0])["remarks"] = Remarks(outer.beside or inner.beside, outer.above + inner.above, outer.gap)
            kept += plain
        return kept

    def _statement(self, node: ast.stmt) -> list[ast.stmt]:
        match node:
            case ast.If(test=test, body=body, orelse=orelse):
                first, test = self._with_sums(test, [])
                if isinstance(test, ast.Constant):
                    return self.statements(body if test.value else orelse)
                body, orelse = self.statements(body), self.statements(orelse)
                return [*first, ast.If(test, body, orelse)] if body or orelse else []
            case ast.While(test=test, body=body):
                return [ast.While(self._entry(test, []), self.statements(body), [])]
            case ast.For(target=ast.Name(id=counter), iter=ast.Call(args=limits), body=body):
                return self._loop(counter, limits, lambda: self.statements(body))
            case ast.Expr(value=call):
                return [ast.Expr(self._entry(call, []))] if self.program.procedure(callee(call)).body else []
            case ast.Assign(targets=[target], value=value):
                return self._loops([target, value], lambda indices: self._assignment(target, None, value, indices))
            case ast.AugAssign(target=target, op=operator, value=value):
                return self._loops([target, value], lambda indices: self._assignment(target, operator, value, indices))
        return [mapped(node, lambda part: part)]

    def _loop(self, counter: str, limits: list[ast.expr], body_of: Callable[[], list[ast.stmt]]) -> list[ast.stmt]:
        *_, start, stop = ast.Constant(0), *(self._entry(limit, []) for limit in limits)
        if self.program.decided(ast.BinOp(stop, ast.Sub(), start)) == 0:
            return []
        self.locals[counter] = "int"
        self._counters.append(counter)
        body = body_of()
        self._counters.pop()
        return [ast.For(ast.Name(counter), _call("range", start, stop), body, [])] if body else []

    def _loops(self, arrays: list[ast.expr], body_of: Callable[[Indices], list[ast.stmt]]) -> list[ast.stmt]:
        return self._nested(self._common_sizes(arrays), [], body_of)

    def _nested(self, sizes: Indices, indices: Indices, body_of: Callable[[Indices], list[ast.stmt]]) -> list[ast.stmt]:
        if not sizes:
            return body_of(indices)
        counter = next(name for name in "ijke" if name not in self._counters)
        return self._loop(counter, sizes[:1], lambda: self._nested(sizes[1:], [*indices, ast.Name(counter)], body_of))

    def _assignment(self, target: Any, operator: Any, value: ast.expr, indices: Indices) -> list[ast.stmt]:
        """For one entry. A sum that is all of a local variable's value is added up in that variable."""
        is_local = isinstance(target, ast.Name) and target.id not in self.program.variables
        if is_local and not indices and not operator and _is_sum(value):
            return self._sum(ast.unparse(target), value, [])
        first, value = self._with_sums(value, indices)
        if is_local and not indices:
            self.locals.setdefault(ast.unparse(target), self._kind(value))
        target = self._entry(target, indices)
        self.written.add(array_and_indices(target)[0])
        return first + ([ast.AugAssign(target, operator, value)] if operator else _chosen(target, value))

    def _with_sums(self, node: ast.expr, indices: Indices) -> tuple[list[ast.stmt], ast.expr]:
        """One entry of an expression, and the statements that must come before it."""
        outer, self._hoisted = self._hoisted, []
        entry = self._broadcast(node, indices)
        first, self._hoisted = self._hoisted, outer
        return first, entry

    def _sum(self, name: str, node: Any, indices: Indices) -> list[ast.stmt]:
        """The statements that add up an entry of a product, or an `any` or `all`, in the variable `name`."""
        total, is_product = ast.Name(name), isinstance(node, ast.BinOp)
        self.locals[name] = "float" if is_product else "bool"
        self.written.add(name)

        def add(inner: Indices) -> list[ast.stmt]:
            if is_product:
                term = ast.BinOp(self._entry(node.left, indices + inner), ast.Mult(), self._entry(node.right, inner))
                return [ast.AugAssign(total, ast.Add(), term)]
            logical = ast.And() if callee(node) == "all" else ast.Or()
            return [ast.Assign([total], ast.BoolOp(logical, [total, self._entry(node.args[0], inner)]))]

        start = ast.Constant(0.0 if is_product else callee(node) == "all")
        return [ast.Assign([total], start), *self._loops([node.right] if is_product else node.args, add)]

    # --- Expressions

    def _entry(self, node: ast.expr, indices: Indices) -> ast.expr:
        """The expression for one entry of an array; or, without indices, for a single number."""
        match node:
            case ast.Name(id=name) if name in self.program.views:
                return self._entry(self.program.views[name], indices)
            case ast.Name(id=name):
                return self._variable(name, indices)
            case ast.Subscript(value=array):
                rest = iter(indices)
                own = [_shifted(i.lower, next(rest)) if isinstance(i, ast.Slice) else i for i in _parts(node.slice)]
                return self._entry(array, [*(self._entry(index, []) for index in own), *rest])
            case ast.Call(func=ast.Name(id="reshape"), args=[array, _, columns]):
                return self._entry(array, [_shifted(ast.BinOp(indices[0], ast.Mult(), columns), indices[1])])
            case ast.Call(func=ast.Name(id="full"), args=[_, value, *_]):
                return self._broadcast(value, indices)
            case _ if _is_sum(node):
                name = {"any": "for_some", "all": "for_all"}.get(callee(node), "total") + str(len(self._hoisted) or "")
                self._hoisted += self._sum(name, node, indices)
                return ast.Name(name)
            case ast.BoolOp(op=operator, values=values):
                decisive, kept = isinstance(operator, ast.Or), []
                for value in (self._broadcast(value, indices) for value in values):
                    if not isinstance(value, ast.Constant):
                        kept.append(value)
                    elif value.value == decisive:
                        return value
                return ast.BoolOp(operator, kept) if len(kept) > 1 else kept[0] if kept else ast.Constant(not decisive)
        if callee(node) and callee(node) not in BUILT_IN:
            self.program.procedure(callee(node))
        match entry := mapped(node, lambda part: self._broadcast(part, indices)):
            case ast.IfExp(test=ast.Constant(value=option)):
                return entry.body if option else entry.orelse
            case ast.Compare() | ast.UnaryOp(op=ast.Not()) if (option := self.program.decided(entry)) is not None:
                return ast.Constant(bool(option))
        return entry

    def _broadcast(self, node: ast.expr, indices: Indices) -> ast.expr:
        return self._entry(node, indices[len(indices) - len(self._sizes(node)) :] if indices else [])

    def _variable(self, name: str, indices: Indices) -> ast.expr:
        """An option is filled in, and the number of the law is dropped from a table that is the same under all."""
        if name.isupper():
            value = self.program.variables[name].value
            if isinstance(value, bool):
                return ast.Constant(value)
            if indices and ast.unparse(indices[0]).endswith(("which_law", "point")) and (value == value[0]).all():
                self.program.shared_tables.add(name)
                indices = indices[1:]
        return ast.Subscript(ast.Name(name), ast.Tuple(indices)) if indices else ast.Name(name)

    def _sizes(self, node: ast.expr) -> Indices:
        """The shape of an expression, in the terms of the declarations."""
        match node:
            case ast.Name(id=name) if source := self.program.views.get(name) or self.program.declared_as.get(name):
                return self._sizes(source)
            case ast.Name(id=name) if name.isupper():
                return [ast.Constant(size) for size in self.program.variables[name].shape]
            case ast.Name(id=name):
                return [self.vector_size] if self.parameters.get(name) == "Vector" else []
            case ast.Subscript(value=array):
                axes = zip_longest(_parts(node.slice), self._sizes(array), fillvalue=ast.Slice())
                return [_length(part, size) for part, size in axes if isinstance(part, ast.Slice)]
            case ast.Call(func=ast.Name(id="reshape"), args=[_, *sizes]):
                return sizes
            case ast.Call(func=ast.Name(id="full"), args=[shape, *_]):
                return _parts(shape)
            case ast.BinOp(left=left, op=ast.MatMult()):
                return self._sizes(left)[:-1]
            case ast.Call() if callee(node) not in BUILT_IN:
                return []
        return self._common_sizes([part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)])

    def _common_sizes(self, arrays: list[ast.expr]) -> Indices:
        """The shape that these broadcast to, with each size in its plainest terms."""
        from_the_last = zip_longest(*(reversed(self._sizes(array)) for array in arrays))
        return [min(filter(None, sizes), key=_awkwardness) for sizes in from_the_last][::-1]

    def _kind(self, node: ast.expr) -> str:
        match node:
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
                return "bool"
            case ast.Constant(value=value):
                return type(value).__name__
            case ast.Name(id=name) if name in self.program.variables:
                return self.program.variables[name].kind
            case ast.Name(id=name):
                return (self.parameters | self.locals)[name].replace("Vector", "float")
            case ast.BinOp(left=part) | ast.UnaryOp(operand=part) | ast.Subscript(value=part) | ast.IfExp(body=part):
                return self._kind(part)
        return "float"


def _parts(node: ast.expr) -> Indices:
    return node.elts if isinstance(node, ast.Tuple) else [node]


def array_and_indices(node: ast.expr) -> tuple[str, list[ast.expr]]:
    """`a[i][j]` and `a[i, j]` alike, as "a" and `[i, j]`."""
    if not isinstance(node, ast.Subscript):
        return vars(node)["id"], []
    name, outer = array_and_indices(node.value)
    return name, outer + _parts(node.slice)


def _is_sum(node: ast.expr) -> bool:
    return callee(node) in ("any", "all") or (isinstance(node, ast.BinOp) and isinstance(node.op, ast.MatMult))


def _shifted(start: ast.expr | None, index: ast.expr) -> ast.expr:
    """start + index, without needless parentheses."""
    if start and isinstance(index, ast.BinOp) and isinstance(index.op, ast.Add):
        return _shifted(_shifted(start, index.left), index.right)
    return ast.BinOp(start, ast.Add(), index) if start else index


def _length(part: ast.Slice, size: ast.expr) -> ast.expr:
    stop = part.upper or size
    return ast.BinOp(stop, ast.Sub(), part.lower) if part.lower else stop


def _awkwardness(size: ast.expr) -> tuple[bool, int]:
    """A named size reads better than a number, and a short one better than a long one."""
    return isinstance(size, ast.Constant), len(ast.unparse(size))


def _chosen(target: ast.expr, value: ast.expr) -> list[ast.stmt]:
    """An assignment, with an `if` for each choice in its value."""
    if isinstance(value, ast.IfExp):
        return [ast.If(value.test, _chosen(target, value.body), _chosen(target, value.orelse))]
    return [] if ast.unparse(target) == ast.unparse(value) else [ast.Assign([target], value)]
