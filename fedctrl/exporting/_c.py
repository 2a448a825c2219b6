"""An export to C99: each procedure of the portable step is a static function."""

import ast
import inspect
from typing import Any, ClassVar

import numpy as np

from fedctrl.exporting._program import MODULES, Procedure, Variable, walk
from fedctrl.exporting._writer import ARITHMETIC, Writer, bytes_of, indented

_SHORT = 32767


class CWriter(Writer):
    RESERVED = """assert complex ctype errno features fenv float inttypes limits locale math setjmp signal stdarg
        stdbool stddef stdint stdio stdlib string time wchar"""  # the standard headers
    ADVICE = "Test it there: cc -std=c99 -O2 {name}.c {name}_test.c -lm -o {name}_test && ./{name}_test"
    INITIALIZERS = "default_settings", "forget_run"
    OPERATORS: ClassVar = {ast.Eq: "==", ast.NotEq: "!=", ast.And: "&&", ast.Or: "||", ast.Not: "!"}
    FORMS: ClassVar = {
        **{"assign": "{} = {};", "comment": "/* */", "while": "while ({}) {{", "break": "break;", "end while": "}"},
        **{"if": "if ({}) {{", "elif": "}} else if ({}) {{", "else": "} else {", "end if": "}"},
    }

    def files(self) -> dict[str, str]:
        program, prefix, real = self.program, self.name.upper(), np.dtype(self.law.dtype).itemsize
        self.identifiers = {}
        for letter, role in (("u", "inputs"), ("d", "disturbances"), ("y", "outputs")):
            names = self.identifiers_for(f"{prefix}_{letter}", getattr(self.signals, role), program.variables)
            self.identifiers[role] = [name.upper() for name in names]
        self.table_bytes = bytes_of(program.tables, {"bool": 2, "int": 2, "float": real})
        self.state_bytes = sum(bytes_of(part, {"bool": 4, "int": 4, "float": real}) for part in program.state.values())

        parts = {f"{self.name}.h": "header", f"{self.name}.c": "source", f"{self.name}_test.c": "test"}
        return {file: self.render("c", part, NAME=prefix) for file, part in parts.items()}

    def literal(self, value: Any) -> str:
        if isinstance(value, float | np.floating):
            return self.digits(float(value)) + ("f" if self.single else "")
        return str(int(value))

    def variable(self, name: str, indices: list[str]) -> str:
        return ("s->" if name in self.program.declared_as else "") + name + "".join(f"[{index}]" for index in indices)

    def call(self, name: str, arguments: list[str]) -> str:
        if name in self.program.procedures:
            arguments = ["s", *arguments] if self._uses_state(self.program.procedures[name]) else arguments
        else:
            suffix = "f" if self.single else ""
            name = {"abs": f"fabs{suffix}", "sqrt": f"sqrt{suffix}", "min": "smaller", "max": "larger"}[name]
        return f"{name}({', '.join(arguments)})"

    def statement(self, node: ast.stmt) -> list[str]:
        text = self.expression
        match node:
            case ast.AugAssign(target=target, op=operator, value=value):
                return [f"{text(target)} {ARITHMETIC[type(operator)]}= {text(value)};"]
            case ast.Expr(value=value):
                return [f"{text(value)};"]
            case ast.Return(value=ast.expr() as value):
                return [f"return {text(value)};"]
            case ast.For(target=ast.Name(id=index), iter=ast.Call(args=[start, stop]), body=body):
                head = f"for (int {index} = {text(start)}; {index} < {text(stop)}; {index}++) {{"
                return [head, *indented(self.block(body)), "}"]
        return super().statement(node)

    # --- The parts of the files

    def functions(self) -> str:
        """All procedures, module by module, each module under its description."""
        parts = []
        for module in MODULES:
            parts.append(self.comment(f"{'=' * 110}\n{inspect.getdoc(module)}"))
            for name, procedure in self.program.procedures.items():
                if procedure.function.__module__ == module.__name__:
                    parts.append(self._function(name, procedure))
        return "\n\n".join(map("\n".join, parts))

    def _function(self, name: str, procedure: Procedure) -> list[str]:
        parameters = [f"{self.name}_state *s"] if self._uses_state(procedure) else []
        for parameter, kind in procedure.parameters.items():
            pointer = f"{'' if parameter in procedure.written else 'const '}real *restrict"
            parameters.append(f"{pointer if kind == 'Vector' else _type(kind)} {parameter}")

        assigned = {local: _type(kind) for local, kind in procedure.locals.items() if local in procedure.written}
        by_type = {c_type: [local for local in assigned if assigned[local] == c_type] for c_type in ("int", "real")}
        lines = [f"{c_type} {', '.join(names)};" for c_type, names in by_type.items() if names]

        body = procedure.body
        if name in self.INITIALIZERS:  # all bytes of the state have just been cleared
            body = [node for node in body if self.program.decided(next(walk([node], ast.Assign)).value) != 0]
        lines += [""] * bool(lines) + self.block(body)

        result = "real" if isinstance(procedure.body[-1], ast.Return) else "void"
        head = f"static {result} {name}({', '.join(parameters)})"
        return [*self.comment(inspect.getdoc(procedure.function)), head, "{", *indented(lines), "}"]

    def _uses_state(self, procedure: Procedure) -> bool:
        return not procedure.names.isdisjoint(self.program.declared_as)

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
        return "\n".join(self.comment(table.description) + lines)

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
            lines.append(" ".join([f"    {declaration}", *self.comment(variable.remarks.beside)]).rstrip())
        return "\n".join(lines)


def _type(kind: str) -> str:
    return "real" if kind == "float" else "int"


def _dimensions(variable: Variable) -> str:
    return "".join(f"[{size}]" for size in variable.shape)
