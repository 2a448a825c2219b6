"""What the writers of both languages share: safe names, the walk through the program, and the templates."""

import ast
import re
import textwrap
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import zip_longest
from typing import Any, ClassVar

import numpy as np

from fedctrl.base.errors import ArgumentError
from fedctrl.exporting._law import PortableLaw
from fedctrl.exporting._portable import StepStatus
from fedctrl.exporting._program import Program, Remarks, Variable, array_and_indices, declarations, remarks_of
from fedctrl.exporting._rehearsal import RECORDS, Vectors

MARK = "Exported by fedctrl"
"""Near the top of every file, so that a later export knows which files it may replace."""

_LONGEST = 24  # characters of a name
_DEVICES_OF_WINDOWS = r"con prn aux nul com\d lpt\d"

ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.USub: "-"}
_ORDER = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_LOGICAL, _COMPARISON, _SUM, _PRODUCT, _UNARY, _ATOM = range(1, 7)  # how tightly each binds


class Writer(ABC):
    """One export in one language. The templates know it as `code`, and its attributes by their names."""

    RESERVED: ClassVar[str]
    """Regular expressions, with white space between them."""
    ADVICE: ClassVar[str]
    INITIALIZERS: ClassVar[tuple[str, ...]]
    """The procedures that it needs besides the step."""
    OPERATORS: ClassVar[dict[type, str]]
    FORMS: ClassVar[dict[str, str]]
    """How each kind of statement is written."""

    identifiers: dict[str, list[str]]
    """What each signal of the "inputs", "disturbances" and "outputs" is called in the code."""
    table_bytes: int
    state_bytes: int

    def __init__(self, name: str, law: PortableLaw, vectors: Vectors, verdict: str) -> None:
        self.name, self.law, self.vectors, self.verdict = name, law, vectors, verdict
        self.signals, self.single = law.design.signals, law.dtype == np.float32
        self.program = Program(law, self.INITIALIZERS)

    @abstractmethod
    def files(self) -> dict[str, str]:
        """The text of each, by its name."""

    @abstractmethod
    def literal(self, value: Any) -> str: ...

    @abstractmethod
    def variable(self, name: str, indices: list[str]) -> str: ...

    @abstractmethod
    def call(self, name: str, arguments: list[str]) -> str: ...

    # --- Names

    @classmethod
    def is_reserved(cls, word: str) -> bool:
        """Whether the language, a vendor's dialect of it, or a file system has a meaning for this word."""
        return re.fullmatch("|".join(f"{cls.RESERVED} {_DEVICES_OF_WINDOWS}".split()), word.lower()) is not None

    @classmethod
    def check_name(cls, name: str, taken: Sequence[str] = ()) -> None:
        """The name of the export begins its files' names and its identifiers."""
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9])*", name) or len(name) > _LONGEST:
            raise ArgumentError(
                f"name must start with a letter, and have at most {_LONGEST} letters, digits and single underscores "
                f'between them, such as "oven_2"; not {name!r}.'
            )
        if any(cls.is_reserved(word) or word.lower() in map(str.lower, taken) for word in (name, f"{name}_test")):
            raise ArgumentError(
                f'The name {name!r} already has a meaning in the exported code. Choose another, such as "mpc".'
            )

    @classmethod
    def identifiers_for(cls, prefix: str, names: Sequence[str], taken: Iterable[str] = ()) -> list[str]:
        """One for each name. Even where case is ignored, they differ from each other and from those `taken`."""
        used = {word.lower() for word in taken}
        chosen = []
        for position, name in enumerate(names):
            is_unnamed = re.fullmatch(r"[udy](\[\d+\])?", name)
            words = "" if is_unnamed else "_".join(re.findall("[A-Za-z0-9]+", _ascii(name)))
            stem = f"{prefix}_{words[:_LONGEST].rstrip('_') or position}"
            identifier, number = stem, 1
            while identifier.lower() in used or cls.is_reserved(identifier):
                number += 1
                identifier = f"{stem}_{number}"
            used.add(identifier.lower())
            chosen.append(identifier)
        return chosen

    # --- The program

    def statement(self, node: ast.stmt) -> list[str]:
        text, forms = self.expression, self.FORMS
        match node:
            case ast.Assign(targets=[target], value=value):
                return [forms["assign"].format(text(target), text(value))]
            case ast.Break():
                return [forms["break"]]
            case ast.While(test=test, body=body):
                return [forms["while"].format(text(test)), *indented(self.block(body)), forms["end while"]]
            case ast.If(test=test, body=body, orelse=rest):
                lines = [forms["if"].format(text(test)), *indented(self.block(body))]
                while len(rest) == 1 and isinstance(branch := rest[0], ast.If) and not remarks_of(branch).above:
                    lines += [forms["elif"].format(text(branch.test)), *indented(self.block(branch.body))]
                    rest = branch.orelse
                if rest:
                    lines += [forms["else"], *indented(self.block(rest))]
                return [*lines, forms["end if"]]
        raise NotImplementedError(f"Not part of the portable language: {ast.dump(node)}")

    def expression(self, node: ast.expr, at_least: int = 0) -> str:
        """The text of an expression; in parentheses, unless it binds `at_least` so tightly."""
        text, binding = self._bare_expression(node)
        return text if binding >= at_least else f"({text})"

    def _bare_expression(self, node: ast.expr) -> tuple[str, int]:
        operators = ARITHMETIC | _ORDER | self.OPERATORS
        match node:
            case ast.Constant(value=value):
                return self.literal(value), _ATOM
            case ast.Name() | ast.Subscript():
                name, indices = array_and_indices(node)
                return self.variable(name, [self.expression(index) for index in indices]), _ATOM
            case ast.Call(func=ast.Name(id=name), args=arguments):
                return self.call(name, [self.expression(argument) for argument in arguments]), _ATOM
            case ast.UnaryOp(op=operator, operand=operand):
                return operators[type(operator)] + self.expression(operand, _ATOM), _UNARY
            case ast.BinOp(left=left, op=operator, right=right):
                binding = _SUM if isinstance(operator, ast.Add | ast.Sub) else _PRODUCT
                right_text = self.expression(right, binding + 1)
                if right_text.startswith("-"):
                    right_text = f"({right_text})"
                return f"{self.expression(left, binding)} {operators[type(operator)]} {right_text}", binding
            case ast.Compare(left=left, ops=[operator], comparators=[right]):
                sides = [self.expression(side, _COMPARISON + 1) for side in (left, right)]
                return f" {operators[type(operator)]} ".join(sides), _COMPARISON
            case ast.BoolOp(op=operator, values=values):
                parts = [self.expression(value, _LOGICAL + 1) for value in values]
                return f" {operators[type(operator)]} ".join(parts), _LOGICAL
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

    def comment(self, text: str | None) -> list[str]:
        if not text:
            return []
        opening, closing = self.FORMS["comment"].split()
        first, *rest = text.splitlines()
        lines = [f"{opening} {first}", *(f"   {line}".rstrip() for line in rest)]
        lines[-1] += f" {closing}"
        return lines

    def listed(self, values: Iterable[Any]) -> list[str]:
        """Values with commas between them, on as many lines as they need."""
        text = ", ".join(self.literal(value) for value in values)
        return textwrap.wrap(text, 108, break_on_hyphens=False)

    # --- The files

    def render(self, template: str, part: str, **values: Any) -> str:
        """The text of one block of a template."""
        statuses = {name: remarks_of(statement).beside for name, statement in declarations(StepStatus).items()}
        loaded = _templates().get_template(f"{template}.jinja")
        context = loaded.new_context(vars(self) | {"code": self, "mark": MARK, "statuses": statuses} | values)
        return "".join(loaded.blocks[part](context))

    def recorded_tables(self) -> list[Variable]:
        """The test vectors, as a self-test declares them."""
        tables = [(f"RECORDED_{name.upper()}", run, RECORDS[name][1]) for name, run in self.vectors.recorded.items()]
        tables.append(("RECORDED_STATUS", self.vectors.status, "The status that each step must give."))
        tables.append(("ALLOWED_ERROR", self.vectors.allowed_error, "Of each input."))
        return [Variable(name, values, Remarks(comment)) for name, values, comment in tables]

    def vectors_as_csv(self) -> str:
        """One row per step. Its header holds identifiers, which no spreadsheet takes for a formula."""
        vectors = self.vectors
        columns: dict[str, list[Any]] = {"step": list(range(len(vectors.status))), "status": vectors.status.tolist()}
        for name, run in vectors.recorded.items():
            header = self.identifiers_for(name, getattr(self.signals, RECORDS[name][0]), columns)
            columns |= zip(header, run.T.tolist(), strict=True)
        rows = zip_longest(*columns.values(), fillvalue="")  # previews are read past the last step
        changes = "".join(f" At step {each.step} {each.variable} becomes {each.value!r}." for each in vectors.changes)
        lines = [
            f"# {MARK}. 1e+20 stands for no value.{changes}",
            *(",".join(map(str, row)) for row in [columns, *rows]),
        ]
        return "\n".join(lines) + "\n"


@cache
def _templates() -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fedctrl.exporting"),
        autoescape=jinja2.select_autoescape(["html.jinja"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["comment"] = as_comment
    return environment


def indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" if line else line for line in lines]


def bytes_of(variables: Iterable[Variable], sizes: dict[str, int]) -> int:
    """`sizes` has the bytes of a "bool", an "int" and a "float"."""
    return sum(int(np.size(variable.value)) * sizes[variable.kind] for variable in variables)


def as_comment(text: str) -> str:
    """The text on one line, with nothing that could end a comment or start a pragma, an escape or a trigraph."""
    return re.sub(r"[^A-Za-z0-9 .,:;_+\-=%#/()\[\]]", "_", _ascii(text))[:80]


def _ascii(text: str) -> str:
    """Accents are dropped, and any other character that is not ASCII becomes an underscore."""
    letters = (letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    return "".join(letter if letter.isascii() else "_" for letter in letters)
