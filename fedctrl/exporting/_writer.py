"""What the writers of both languages share: the walk through statements and expressions, and the layout."""

import ast
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import numpy as np

from fedctrl.exporting._program import Program, Remarks, remarks_of

INDENT = "    "
WIDTH = 116

_BINDING: dict[type, int] = {ast.Add: 3, ast.Sub: 3, ast.Mult: 4, ast.Div: 4}
_LOGICAL, _COMPARISON, _UNARY, _ATOM = 1, 2, 5, 6


class Writer(ABC):
    OPERATORS: ClassVar[dict[type, str]]
    COMMENT: ClassVar[tuple[str, str]]

    def __init__(self, program: Program) -> None:
        self.program = program
        self.single = program.law.dtype == np.float32

    # --- What a language defines

    @abstractmethod
    def literal(self, value: Any) -> str: ...

    @abstractmethod
    def state_variable(self, name: str) -> str: ...

    @abstractmethod
    def element(self, array: str, indices: list[str]) -> str: ...

    @abstractmethod
    def call(self, name: str, arguments: list[str]) -> str: ...

    @abstractmethod
    def statement(self, node: ast.stmt) -> list[str]: ...

    # --- Expressions

    def expression(self, node: ast.expr, at_least: int = 0) -> str:
        """The text of an expression; in parentheses, unless it binds `at_least` so tightly."""
        text, binding = self._bare_expression(node)
        return text if binding >= at_least else f"({text})"

    def _bare_expression(self, node: ast.expr) -> tuple[str, int]:
        match node:
            case ast.Constant(value=value):
                return self.literal(value), _ATOM
            case ast.Name(id=name):
                return name, _ATOM
            case ast.Attribute(value=ast.Name(id=owner), attr=name):
                return name.upper() if owner == "law" else self.state_variable(name), _ATOM
            case ast.Subscript():
                array, indices = _array_and_indices(node)
                return self.element(self.expression(array), [self.expression(index) for index in indices]), _ATOM
            case ast.Call(func=ast.Name(id=name), args=arguments):
                return self.call(name, [self.expression(argument) for argument in arguments]), _ATOM
            case ast.UnaryOp(op=operator, operand=operand):
                return self.OPERATORS[type(operator)] + self.expression(operand, _ATOM), _UNARY
            case ast.BinOp(left=left, op=operator, right=right):
                binding = _BINDING[type(operator)]
                right_text = self.expression(right, binding + 1)
                if right_text.startswith("-"):
                    right_text = f"({right_text})"
                return f"{self.expression(left, binding)} {self.OPERATORS[type(operator)]} {right_text}", binding
            case ast.Compare(left=left, ops=[operator], comparators=[right]):
                sides = [self.expression(side, _COMPARISON + 1) for side in (left, right)]
                return f" {self.OPERATORS[type(operator)]} ".join(sides), _COMPARISON
            case ast.BoolOp(op=operator, values=values):
                parts = [self.expression(value, _LOGICAL + 1) for value in values]
                return f" {self.OPERATORS[type(operator)]} ".join(parts), _LOGICAL
        raise NotImplementedError(f"Not part of the portable language: {ast.unparse(node)}")

    def digits(self, value: float) -> str:
        """The shortest digits that read back as the same number, always with a decimal point."""
        number = np.float32(value) if self.single else np.float64(value)
        if number == 0 or 1e-3 <= abs(value) < 1e6:
            return np.format_float_positional(number + 0, trim="0")
        return np.format_float_scientific(number, trim="0", exp_digits=1).replace("+", "")

    # --- Layout

    def block(self, statements: Sequence[ast.stmt]) -> list[str]:
        lines: list[str] = []
        for node in statements:
            lines += self.with_remarks(self.statement(node), remarks_of(node), first=not lines)
        return [line for line, before in zip(lines, ["", *lines], strict=False) if line or before]  # one gap at most

    def with_remarks(self, code: list[str], remarks: Remarks, *, first: bool = False) -> list[str]:
        gap = [""] if remarks.gap and not first else []
        if remarks.beside and code:
            code = [f"{code[0]}  {self.comment(remarks.beside)[0]}", *code[1:]]
        return gap + self.comment("\n".join(remarks.above)) + code

    def comment(self, text: str) -> list[str]:
        if not text:
            return []
        opening, closing = self.COMMENT
        first, *rest = text.splitlines()
        lines = [f"{opening} {first}", *(f"   {line}".rstrip() for line in rest)]
        lines[-1] += f" {closing}"
        return lines

    def listed(self, values: Iterable[Any], width: int = WIDTH - 8) -> list[str]:
        """Values with commas between them, on as many lines as they need."""
        text = ", ".join(self.literal(value) for value in values)
        return textwrap.wrap(text, width, break_on_hyphens=False)


def indented(lines: Iterable[str]) -> list[str]:
    return [INDENT + line if line else line for line in lines]


def branches(node: ast.If) -> tuple[list[ast.If], list[ast.stmt]]:
    """The `if` with its `elif`s, and the statements of the last `else`."""
    chain = [node]
    while len(rest := chain[-1].orelse) == 1 and isinstance(rest[0], ast.If) and not remarks_of(rest[0]).above:
        chain.append(rest[0])
    return chain, chain[-1].orelse


def _array_and_indices(node: ast.expr) -> tuple[ast.expr, list[ast.expr]]:
    """`a[i][j]` and `a[i, j]` alike, as `a` and `[i, j]`."""
    if not isinstance(node, ast.Subscript):
        return node, []
    array, outer = _array_and_indices(node.value)
    return array, outer + (node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice])
