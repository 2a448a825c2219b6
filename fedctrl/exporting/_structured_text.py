"""An export to IEC 61131-3 Structured Text: a function block and its self-test, as text and as PLCopen XML.

The standard's second edition has no methods, and its functions cannot share a block's memory. So each procedure is
written out where it is called, and the whole step is one function block that any PLC can take.
"""

import ast
import inspect
from datetime import datetime, timezone
from importlib.metadata import distributions
from itertools import chain
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fedctrl.exporting._portable import UNLIMITED, solver
from fedctrl.exporting._program import Procedure, Remarks, Variable, callee, mapped, walk
from fedctrl.exporting._rehearsal import RECORDS
from fedctrl.exporting._writer import Writer, as_comment, bytes_of, indented

_DATA_TYPES = """bit bool byte char date date_and_time dint dt dword int ldate ldate_and_time ldt lint lreal ltime
    ltime_of_day ltod lword real s5time sint string time time_of_day tod udint uint ulint usint wchar word wstring"""
_ANY_DATA_TYPE = f"(?:{'|'.join(_DATA_TYPES.split())}|bcd|any)"
_WORDS_OF_THE_STANDARD = r"""abstract action and any any_\w+ array at by case class configuration constant continue do
    else elsif en end_\w+ eno exit extends f_edge false final for from function function_block if implements
    initial_step interface internal interval method mod namespace non_retain not null of on or overlap override
    priority private program protected public r_edge read_only read_write ref ref_to repeat resource retain return
    single step struct super task then this to transition true type until using var var_\w+ while with xor"""
_FUNCTIONS_OF_THE_STANDARD = rf"""abs acos add andn asin atan atan2 cal calc calcn concat cos ct[ud]d? day_of_week
    delete derivative div eq exp expt f_trig find ge gt hysteresis insert integral is_valid jmp jmpc jmpcn ld ldn le
    left len limit ln log lower_bound lt max mid min move mul mux ne orn pid r r_trig ramp replace ret retc retcn
    right rol ror rs rtc s sel sema shl shr sin sqrt sr st stn sub tan tof ton tp trunc upper_bound xorn
    (?:\w+_)?(?:to|trunc)_{_ANY_DATA_TYPE} (?:add|sub|mul|div|concat|split|ctu|ctd|ctud)_{_ANY_DATA_TYPE}(?:_\w+)?"""
_WORDS_OF_VENDORS = """adr adrinst and_then bitadr get indexof ini lt[op][nf]? or_else params persistent pointer
    property pvoid reference set sizeof union uxint xint xsizeof xword
    author begin block_db block_fb block_fc block_sdb const counter data_block db_any dtl family goto know_how_protect
    label name nil ok organization_block region timer title variant version void"""  # TwinCAT and CODESYS; Siemens

_SHORT_PROCEDURE = 6  # lines; one that is longer gets a heading where it is written out


class FunctionBlock(NamedTuple):
    name: str
    notes: str
    sections: list[tuple[str, str, list[Variable]]]
    """Each list of variables, after its keyword and its title."""
    body: str


class StructuredTextWriter(Writer):
    RESERVED = f"{_DATA_TYPES} {_WORDS_OF_THE_STANDARD} {_FUNCTIONS_OF_THE_STANDARD} {_WORDS_OF_VENDORS}"
    ADVICE = "Test it on the PLC: call the block {name}_test until it has `finished`, and see that it has `passed`."
    INITIALIZERS = ("forget_run",)
    OPERATORS: ClassVar = {ast.Eq: "=", ast.NotEq: "<>", ast.And: "AND", ast.Or: "OR", ast.Not: "NOT "}
    FORMS: ClassVar = {
        **{"assign": "{} := {};", "comment": "(* *)", "while": "WHILE {} DO", "break": "EXIT;"},
        **{"end while": "END_WHILE;", "if": "IF {} THEN", "elif": "ELSIF {} THEN", "else": "ELSE", "end if": "END_IF;"},
    }

    def files(self) -> dict[str, str]:
        self._temporaries: dict[str, str] = {}
        self._in_use: list[str] = []  # the temporaries that the callers of the present procedure still need
        self.pins: dict[str, list[str]] = {}
        """For each argument of the step, and for its result, a name per signal."""
        blocks = controller, _ = self._controller_block(), self._test_block()
        self.identifiers = {"inputs": self.pins["u"], "disturbances": self.pins["d"], "outputs": self.pins["y"]}

        # Some compilers take a variable that is named like a block for that block.
        self.check_name(self.name, [v.name for block in blocks for *_, variables in block.sections for v in variables])

        sizes = {"bool": 1, "int": 4, "float": np.dtype(self.law.dtype).itemsize}
        self.table_bytes = bytes_of(self.program.tables, sizes)
        self.state_bytes = sum(bytes_of(part, sizes) for kind, _, part in controller.sections if kind != "VAR CONSTANT")

        version = next((installed.version for installed in distributions(name="fedctrl")), "unknown")
        xml = self.render("st", "xml", blocks=blocks, version=version, now=datetime.now(timezone.utc))
        texts = {f"{block.name}.st": self.render("st", "file", block=block) for block in blocks}
        return texts | {f"{self.name}.xml": xml}

    # --- The two blocks

    def _pins(self, argument: str, meaning: str, steps: int = 1, value: float = UNLIMITED) -> list[Variable]:
        """One for each signal of this argument."""
        names = getattr(self.signals, RECORDS[argument][0])
        self.pins[argument] = self.identifiers_for(argument, names, chain(self.program.used, *self.pins.values()))
        initial, meaning = (np.full(steps, value), f"{meaning}, from now on") if steps > 1 else (value, meaning)
        labelled = zip(self.pins[argument], names, strict=True)
        return [Variable(pin, initial, Remarks(f"{as_comment(name)}: {meaning}")) for pin, name in labelled]

    def _controller_block(self) -> FunctionBlock:
        state = self.program.state
        u, *results = state["results"]
        inputs = self._pins("y", "measured") + self._pins("y_ref", "its reference", self.law.y_ref_steps)
        inputs += self._pins("d", "measured", self.law.d_steps)
        outputs = [*self._pins("u", "to apply now", value=0.0), *results]
        inputs += self._pins("u_applied", "as it really acted since the last step")
        inputs.append(Variable("reset", False, Remarks("forget the run so far, before this step")))
        body = self.render("st", "controller_body")
        zero = {"bool": False, "int": 0, "float": 0.0}
        temporaries = [Variable(name, zero[kind]) for name, kind in sorted(self._temporaries.items())]
        sections = [
            ("VAR_INPUT", "Signals", inputs),
            ("VAR_INPUT", "Settings, which may change between steps", state["settings"]),
            ("VAR_OUTPUT", "Results", outputs),
            ("VAR", "The signals as arrays", [Variable("started", False), *state["arguments"], u]),
            ("VAR", "The memory of the run", [v._replace(value=np.zeros_like(v.value)) for v in state["memory"]]),
            ("VAR", "Workspace, and the last solution", state["workspace"]),
            ("VAR_TEMP", "Counters and intermediate results", temporaries),
            ("VAR CONSTANT", "Constants", self.program.constants),
            ("VAR CONSTANT", "The law", self.program.tables),
        ]
        notes = self.render("st", "controller_notes", method=inspect.getdoc(solver))
        return FunctionBlock(self.name, notes, sections, body)

    def _test_block(self) -> FunctionBlock:
        results = [
            Variable("finished", False),
            Variable("passed", False, Remarks("TRUE once it has finished without a wrong step")),
            Variable("wrong_steps", 0),
            Variable("worst_error", 0.0, Remarks("as a share of the error allowed")),
        ]
        step = Variable("t", 0, Remarks("the step"))
        counters = [step, Variable("k", 0), Variable("deviation", 0.0), Variable("wrong", False)]
        sections = [
            ("VAR_OUTPUT", "Results", results),
            ("VAR", "The block under test, and counters", [Variable("tested", self.name), *counters]),
            ("VAR CONSTANT", "The test vectors", self.recorded_tables()),
        ]
        notes, body = self.render("st", "test_notes"), self.render("st", "test_body")
        return FunctionBlock(f"{self.name}_test", notes, sections, body)

    # --- Statements

    def literal(self, value: Any) -> str:
        if isinstance(value, bool | np.bool_):
            return "TRUE" if value else "FALSE"
        return self.digits(float(value)).upper() if isinstance(value, float | np.floating) else str(int(value))

    def variable(self, name: str, indices: list[str]) -> str:
        return f"{name}[{', '.join(indices)}]" if indices else name

    def call(self, name: str, arguments: list[str]) -> str:
        return f"{name.upper()}({', '.join(arguments)})"

    def statement(self, node: ast.stmt) -> list[str]:
        match node:
            case ast.Expr(value=ast.Call() as call):
                return self.written_out(callee(call), call.args)
            case ast.Assign(targets=[target], value=ast.Call() as call) if callee(call) in self.program.procedures:
                return self.written_out(callee(call), call.args, target)
            case ast.AugAssign(target=target, op=operator, value=value):
                return super().statement(ast.Assign([target], ast.BinOp(target, operator, value)))
            case ast.For(target=ast.Name(id=counter), iter=ast.Call(args=[start, stop]), body=body):
                return self._counting_loop(counter, start, stop, body)
        return super().statement(node)

    def _counting_loop(self, counter: str, start: ast.expr, stop: ast.expr, statements: list[ast.stmt]) -> list[str]:
        """FOR only where it is sure to make several passes: matiec skips a FOR loop that should make exactly one."""
        self._in_use.append(counter)
        body = self.block(statements)
        self._in_use.pop()

        passes = self.program.decided(ast.BinOp(stop, ast.Sub(), start))
        if passes is not None and passes > 1:
            last = self.expression(ast.BinOp(stop, ast.Sub(), ast.Constant(1))).removesuffix(" + 1 - 1")
            return [f"FOR {counter} := {self.expression(start)} TO {last} DO", *indented(body), "END_FOR;"]
        beginning = f"{counter} := {self.expression(start)};"
        if passes == 1 and not any(walk(statements, ast.Break)):
            return [beginning, *body]
        body.append(f"{counter} := {counter} + 1;")
        return [beginning, f"WHILE {counter} < {self.expression(stop)} DO", *indented(body), "END_WHILE;"]

    def written_out(self, name: str, arguments: list[ast.expr], result: ast.expr | None = None) -> list[str]:
        """The body of a procedure, with the arguments in the place of its parameters."""
        procedure = self.program.procedures[name]
        body, replacements = procedure.body, dict(zip(procedure.parameters, arguments, strict=True))
        if result is not None:
            *body, last = body
            replacements[next(walk([last], ast.Name)).id] = result
        renamed = self._temporaries_for(procedure, replacements)
        replacements |= {local: ast.Name(temporary) for local, temporary in renamed.items()}

        def substituted(node: ast.expr) -> ast.expr:
            return replacements.get(node.id, node) if isinstance(node, ast.Name) else mapped(node, substituted)

        # A counter is needed only within its loop; any other local variable throughout the procedure.
        counters = {loop.target.id for loop in walk(body, ast.For)}
        callers_use = self._in_use
        self._in_use = callers_use + [temporary for local, temporary in renamed.items() if local not in counters]
        lines = self.block(mapped(body, substituted))
        self._in_use = callers_use
        if len(lines) <= _SHORT_PROCEDURE:
            return lines
        heading = self.comment(f"--- {name}: {inspect.getdoc(procedure.function)}")
        return ["", *heading, *lines, *self.comment(f"--- end of {name}")]

    def _temporaries_for(self, procedure: Procedure, replaced: dict[str, ast.expr]) -> dict[str, str]:
        """Each local variable keeps its name, unless that is still in use or has another type."""
        renamed = {}
        for local, kind in procedure.locals.items():
            if local not in replaced:
                temporary, number = local, 1
                while temporary in self._in_use or self._temporaries.setdefault(temporary, kind) != kind:
                    number += 1
                    temporary = f"{local}{number}"
                renamed[local] = temporary
        return renamed

    # --- Declarations

    def element_type(self, variable: Variable) -> str:
        if isinstance(variable.value, str):  # it is an instance of that block
            return variable.value
        return {"bool": "BOOL", "int": "DINT", "float": "REAL" if self.single else "LREAL"}[variable.kind]

    def has_initial_value(self, variable: Variable) -> bool:
        """A constant always states its value; any other variable starts at zero unless it says otherwise."""
        return variable.name.isupper() or (not isinstance(variable.value, str) and bool(np.any(variable.value)))

    def declarations(self, variables: list[Variable]) -> str:
        lines: list[str] = []
        for variable in variables:
            declaration, remarks = self._declaration(variable), variable.remarks
            if variable.shape and variable.name.isupper():  # a table is described above its numbers
                remarks = Remarks(above=(variable.description,), gap=True)
            lines += self.with_remarks(declaration, remarks, first=not lines)
        return "\n".join(indented(lines))

    def _declaration(self, variable: Variable) -> list[str]:
        ranges = ", ".join(f"0..{size - 1}" for size in variable.shape)
        head = f"{variable.name} : {f'ARRAY[{ranges}] OF ' if ranges else ''}{self.element_type(variable)}"
        if not self.has_initial_value(variable):
            return [f"{head};"]
        if not variable.shape:
            return [f"{head} := {self.literal(variable.value)};"]
        if variable.value.size > 2 and (variable.value == variable.value.flat[0]).all():
            return [f"{head} := [{variable.value.size}({self.literal(variable.value.flat[0])})];"]
        rows = variable.value.reshape(-1, variable.shape[-1])
        lines = ",\n".join("\n".join(self.listed(row)) for row in rows).splitlines()
        return [f"{head} := [{lines[0]}];"] if len(lines) == 1 else [f"{head} := [", *indented(lines), "];"]
