"""An export to C99: each procedure of the portable step is a static function."""

import ast
from typing import Any, ClassVar

import numpy as np

from fedctrl.exporting import _names
from fedctrl.exporting._job import Code, Job, bytes_of
from fedctrl.exporting._program import Procedure, Program, Variable, callee_name, loop_range, walk
from fedctrl.exporting._writer import INDENT, Writer, branches, indented


def c_code(job: Job) -> Code:
    program = job.program("default_settings", "forget_run", "control")
    writer, signals, prefix = CWriter(program, job.name), job.signals, job.name.upper()

    taken = [variable.name for variable in program.constants + program.tables]
    identifiers = {
        role: [name.upper() for name in _names.identifiers(f"{prefix}_{letter}", getattr(signals, role), taken)]
        for letter, role in (("u", "inputs"), ("d", "disturbances"), ("y", "outputs"))
    }
    values: dict[str, Any] = {"c": writer, "program": program, "NAME": prefix, "identifiers": identifiers}
    files = {
        f"{job.name}.h": job.render("header.h", **values),
        f"{job.name}.c": job.render("source.c", **values),
        f"{job.name}_test.c": job.render("test.c", tables=job.recorded_tables(), **values),
    }

    real = np.dtype(job.law.dtype).itemsize
    state = [variable for section in program.state.values() for variable in section]
    table_bytes = bytes_of(program.tables, {"bool": 2, "int": 2, "float": real})
    return Code(files, program, identifiers, table_bytes, bytes_of(state, {"bool": 4, "int": 4, "float": real}))


_SHORT = 32767


class CWriter(Writer):
    COMMENT = "/*", "*/"
    OPERATORS: ClassVar[dict[type, str]] = {
        **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.USub: "-"},
        **{ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="},
        **{ast.And: "&&", ast.Or: "||", ast.Not: "!"},
    }

    def __init__(self, program: Program, name: str) -> None:
        super().__init__(program)
        self.name = name

    def literal(self, value: Any) -> str:
        if isinstance(value, float | np.floating):
            return self.digits(float(value)) + ("f" if self.single else "")
        return str(int(value))

    def state_variable(self, name: str) -> str:
        return f"s->{name}"

    def element(self, array: str, indices: list[str]) -> str:
        return array + "".join(f"[{index}]" for index in indices)

    def call(self, name: str, arguments: list[str]) -> str:
        if name in self.program.procedures:
            arguments = ["s", *arguments] if self.program.procedures[name].uses_state else arguments
        else:
            suffix = "f" if self.single else ""
            name = {"abs": f"fabs{suffix}", "sqrt": f"sqrt{suffix}", "min": "smaller", "max": "larger"}[name]
        return f"{name}({', '.join(arguments)})"

    def statement(self, node: ast.stmt) -> list[str]:
        text = self.expression
        match node:
            case ast.Assign(targets=[target], value=value):
                return [f"{text(target)} = {text(value)};"]
            case ast.AugAssign(target=target, op=operator, value=value):
                return [f"{text(target)} {self.OPERATORS[type(operator)]}= {text(value)};"]
            case ast.Expr(value=value):
                return [f"{text(value)};"]
            case ast.Break():
                return ["break;"]
            case ast.Return(value=ast.expr() as value):
                return [f"return {text(value)};"]
            case ast.While(test=test, body=body):
                return [f"while ({text(test)}) {{", *indented(self.block(body)), "}"]
            case ast.For(target=ast.Name(id=index), body=body):
                start, stop = loop_range(node)
                head = f"for (int {index} = {text(start)}; {index} < {text(stop)}; {index}++) {{"
                return [head, *indented(self.block(body)), "}"]
            case ast.If():
                chain, otherwise = branches(node)
                lines: list[str] = []
                for branch in chain:
                    lines.append(f"{'} else ' if lines else ''}if ({text(branch.test)}) {{")
                    lines += indented(self.block(branch.body))
                if otherwise:
                    lines += ["} else {", *indented(self.block(otherwise))]
                return [*lines, "}"]
        raise NotImplementedError(f"Not part of the portable language: {ast.unparse(node)}")

    # --- The parts of the files

    def functions(self) -> str:
        """All procedures, module by module, each module under its description."""
        parts = []
        for module, summary in self.program.module_summaries.items():
            procedures = [procedure for procedure in self.program.procedures.values() if procedure.module == module]
            if procedures:
                parts.append("\n".join(self.comment(f"{'=' * 110}\n{summary}")))
                parts += ["\n".join(self._function(procedure)) for procedure in procedures]
        return "\n\n".join(parts)

    def _function(self, procedure: Procedure) -> list[str]:
        nodes = list(walk(procedure.body))
        written = {
            ast.unparse(node.value) for node in nodes if isinstance(node, ast.Subscript) and type(node.ctx) is ast.Store
        }
        parameters = [f"{self.name}_state *s"] if procedure.uses_state else []
        for name, kind in procedure.parameters.items():
            if kind == "Vector":
                parameters.append(f"{'' if name in written else 'const '}real *restrict {name}")
            else:
                parameters.append(f"{_type(kind)} {name}")

        assigned = {ast.unparse(node.targets[0]) for node in nodes if isinstance(node, ast.Assign)}
        counters = {ast.unparse(node.target) for node in nodes if isinstance(node, ast.For)}
        if assigned & counters:
            raise NotImplementedError(f"{procedure.name} assigns to the counter of a loop: {assigned & counters}")
        declarations = []
        for c_type in ("int", "real"):
            names = [name for name, kind in procedure.locals.items() if _type(kind) == c_type and name in assigned]
            if names:
                declarations.append(f"{c_type} {', '.join(names)};")

        result = "real" if procedure.returns_value else "void"
        return [
            *self.comment(procedure.summary),
            f"static {result} {procedure.name}({', '.join(parameters)})",
            "{",
            *indented([*declarations, *([""] if declarations else []), *self.block(procedure.body)]),
            "}",
        ]

    def calls(self, name: str) -> bool:
        procedures = self.program.procedures.values()
        return any(callee_name(node) == name for procedure in procedures for node in walk(procedure.body))

    def constants(self) -> str:
        lines: list[str] = []
        for constant in self.program.constants:
            value = self.literal(constant.value)
            definition = f"#define {constant.name} {f'({value})' if value.startswith('-') else value}"
            lines += self.with_remarks([definition.ljust(36)], constant.remarks, first=not lines)
        return "\n".join(line.rstrip() for line in lines)

    def table(self, table: Variable) -> str:
        c_type = "short" if table.kind != "float" and np.abs(table.value).max() <= _SHORT else _type(table.kind)
        head = f"static const {c_type} {table.name}{_dimensions(table)} = "
        lines = self._braced(table.value)
        lines[0] = head + lines[0]
        lines[-1] += ";"
        return "\n".join(self.comment(table.remarks.beside) + lines)

    def _braced(self, array: Any) -> list[str]:
        if array.ndim == 1:
            lines = self.listed(array)
            return [f"{{{lines[0]}}}"] if len(lines) == 1 else ["{", *indented(lines), "}"]
        rows = [self._braced(row) for row in array]
        return ["{", *indented(line for row in rows for line in [*row[:-1], row[-1] + ","]), "}"]

    def members(self, section: str) -> str:
        lines = []
        for variable in self.program.state[section]:
            c_type = f"{self.name}_real" if variable.kind == "float" else "int"
            declaration = f"{c_type} {variable.name}{_dimensions(variable)};".ljust(len(self.name) + 30)
            lines.append(" ".join([INDENT + declaration, *self.comment(variable.remarks.beside)]).rstrip())
        return "\n".join(lines)


def _type(kind: str) -> str:
    return "real" if kind == "float" else "int"


def _dimensions(variable: Variable) -> str:
    return "".join(f"[{size}]" for size in variable.shape)
