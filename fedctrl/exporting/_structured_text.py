"""An export to IEC 61131-3 Structured Text: a function block and its self-test, as text and as PLCopen XML.

The standard's second edition has no methods, and its functions cannot share a block's memory. So each procedure is
written out where it is called, and the whole step is one function block that any PLC can take.
"""

import ast
import copy
from collections import Counter
from dataclasses import dataclass, field, replace
from datetime import datetime, timezone
from importlib.metadata import PackageNotFoundError, version
from typing import Any, ClassVar
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from fedctrl.exporting import _names
from fedctrl.exporting._job import MARK, Code, Job, bytes_of
from fedctrl.exporting._portable.memory import UNLIMITED
from fedctrl.exporting._program import Procedure, Program, Variable, callee_name, loop_range, walk
from fedctrl.exporting._writer import Writer, branches, indented

# --- Statements and declarations

_SHORT_PROCEDURE = 6  # lines; one that is longer gets a heading where it is written out


class StructuredTextWriter(Writer):
    COMMENT = "(*", "*)"
    OPERATORS: ClassVar[dict[type, str]] = {
        **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.USub: "-"},
        **{ast.Eq: "=", ast.NotEq: "<>", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="},
        **{ast.And: "AND", ast.Or: "OR", ast.Not: "NOT "},
    }

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self.real = "REAL" if self.single else "LREAL"
        self._temporaries: dict[str, str] = {}
        self._in_use: list[str] = []  # the temporaries that the callers of the present procedure still need

    def literal(self, value: Any) -> str:
        if isinstance(value, bool | np.bool_):
            return "TRUE" if value else "FALSE"
        return self.digits(float(value)).upper() if isinstance(value, float | np.floating) else str(int(value))

    def state_variable(self, name: str) -> str:
        return name

    def element(self, array: str, indices: list[str]) -> str:
        return f"{array}[{', '.join(indices)}]"

    def call(self, name: str, arguments: list[str]) -> str:
        if name in self.program.procedures:
            raise NotImplementedError(f"{name} must be called in a statement of its own.")
        return f"{name.upper()}({', '.join(arguments)})"

    def statement(self, node: ast.stmt) -> list[str]:
        text = self.expression
        match node:
            case ast.Expr(value=ast.Call() as call):
                return self.written_out(callee_name(call), call.args)
            case ast.Assign(targets=[target], value=ast.Call() as call) if callee_name(call) in self.program.procedures:
                return self.written_out(callee_name(call), call.args, target)
            case ast.Assign(targets=[target], value=value):
                return [f"{text(target)} := {text(value)};"]
            case ast.AugAssign(target=target, op=operator, value=value):
                return [f"{text(target)} := {text(ast.BinOp(target, operator, value))};"]
            case ast.Break():
                return ["EXIT;"]
            case ast.While(test=test, body=body):
                return [f"WHILE {text(test)} DO", *indented(self.block(body)), "END_WHILE;"]
            case ast.For(target=ast.Name(id=counter)):
                return self._counting_loop(node, counter)
            case ast.If():
                chain, otherwise = branches(node)
                lines: list[str] = []
                for branch in chain:
                    lines.append(f"{'ELSIF' if lines else 'IF'} {text(branch.test)} THEN")
                    lines += indented(self.block(branch.body))
                if otherwise:
                    lines += ["ELSE", *indented(self.block(otherwise))]
                return [*lines, "END_IF;"]
        raise NotImplementedError(f"Not part of the portable language: {ast.unparse(node)}")

    def _counting_loop(self, node: ast.For, counter: str) -> list[str]:
        """FOR only where it is sure to make several passes: matiec skips a FOR loop that should make exactly one."""
        start, stop = loop_range(node)
        self._in_use.append(counter)
        body = self.block(node.body)
        self._in_use.pop()

        first, end = self.program.constant_value(start), self.program.constant_value(stop)
        passes = None if first is None or end is None else end - first
        if passes is not None and passes > 1:
            last = self.expression(ast.BinOp(stop, ast.Sub(), ast.Constant(1))).removesuffix(" + 1 - 1")
            return [f"FOR {counter} := {self.expression(start)} TO {last} DO", *indented(body), "END_FOR;"]
        beginning = f"{counter} := {self.expression(start)};"
        if passes == 1 and not any(isinstance(inner, ast.Break) for inner in walk(node.body)):
            return [beginning, *body]
        body.append(f"{counter} := {counter} + 1;")
        return [beginning, f"WHILE {counter} < {self.expression(stop)} DO", *indented(body), "END_WHILE;"]

    def written_out(self, name: str, arguments: list[ast.expr], result: ast.expr | None = None) -> list[str]:
        """The body of a procedure, with the arguments in the place of its parameters."""
        procedure = self.program.procedures[name]
        body = copy.deepcopy(procedure.body)
        replacements = dict(zip(procedure.parameters, arguments, strict=True))
        if result is not None:
            last = body.pop()
            assert isinstance(last, ast.Return) and isinstance(last.value, ast.Name)
            replacements[last.value.id] = result
        renamed = self._temporaries_for(procedure, replacements)
        replacements |= {local: ast.Name(temporary) for local, temporary in renamed.items()}

        # A counter is needed only within its loop; any other local variable throughout the procedure.
        counters = {ast.unparse(node.target) for node in walk(body) if isinstance(node, ast.For)}
        callers_use = self._in_use
        self._in_use = callers_use + [temporary for local, temporary in renamed.items() if local not in counters]
        lines = self.block([_Substitution(replacements).visit(statement) for statement in body])
        self._in_use = callers_use
        if len(lines) <= _SHORT_PROCEDURE:
            return lines
        return ["", *self.comment(f"--- {name}: {procedure.summary}"), *lines, *self.comment(f"--- end of {name}")]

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

    def temporaries(self) -> list[Variable]:
        """The local variables of the procedures written out so far."""
        zero = {"bool": False, "int": 0, "float": 0.0}
        return [Variable.described(name, zero[kind]) for name, kind in sorted(self._temporaries.items())]

    def element_type(self, variable: Variable) -> str:
        return {"bool": "BOOL", "int": "DINT", "float": self.real}[variable.kind]

    def declarations(self, variables: list[Variable]) -> str:
        lines: list[str] = []
        for variable in variables:
            declaration, remarks = self._declaration(variable), variable.remarks
            if variable.shape and variable.name.isupper():  # a table is described above its numbers
                remarks = replace(remarks, gap=True, above=(remarks.beside,) if remarks.beside else (), beside="")
            lines += self.with_remarks(declaration, remarks, first=not lines)
        return "\n".join(indented(lines))

    def _declaration(self, variable: Variable) -> list[str]:
        ranges = ", ".join(f"0..{size - 1}" for size in variable.shape)
        head = f"{variable.name} : {f'ARRAY[{ranges}] OF ' if ranges else ''}{self.element_type(variable)}"
        if not has_initial_value(variable):
            return [f"{head};"]
        if not variable.shape:
            return [f"{head} := {self.literal(variable.value)};"]
        if variable.value.size > 2 and (variable.value == variable.value.flat[0]).all():
            return [f"{head} := [{variable.value.size}({self.literal(variable.value.flat[0])})];"]
        lines = [line for row in variable.value.reshape(-1, variable.shape[-1]) for line in self._row(row)]
        lines[-1] = lines[-1].removesuffix(",")
        return [f"{head} := [{lines[0]}];"] if len(lines) == 1 else [f"{head} := [", *indented(lines), "];"]

    def _row(self, row: Any) -> list[str]:
        *lines, last = self.listed(row)
        return [*lines, last + ","]


def has_initial_value(variable: Variable) -> bool:
    """A constant always states its value; any other variable starts at zero unless it says otherwise."""
    return variable.name.isupper() or bool(np.any(variable.value))


class _Substitution(ast.NodeTransformer):
    def __init__(self, replacements: dict[str, ast.expr]) -> None:
        self.replacements = replacements

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self.replacements.get(node.id, node)


# --- PLCopen XML (TC6, version 2.01), in which programming tools exchange blocks

_NAMESPACE = "http://www.plcopen.org/xml/tc6_0201"
_XHTML = "http://www.w3.org/1999/xhtml"
_LISTS = {"VAR_INPUT": "inputVars", "VAR_OUTPUT": "outputVars", "VAR_TEMP": "tempVars"}


@dataclass(frozen=True)
class VariableList:
    kind: str
    """Its keyword in Structured Text."""
    title: str
    variables: list[Variable]
    instances: dict[str, str] = field(default_factory=dict)
    """Function blocks: name -> type."""


@dataclass(frozen=True)
class FunctionBlock:
    name: str
    notes: str
    sections: list[VariableList]
    body: str


def as_xml(name: str, blocks: list[FunctionBlock], writer: StructuredTextWriter) -> str:
    project = Element("project", xmlns=_NAMESPACE)
    now = datetime.now(timezone.utc).strftime("%Y-%m-%dT%H:%M:%S")
    maker = {"companyName": "fedctrl", "productName": "fedctrl", "productVersion": _version()}
    SubElement(project, "fileHeader", maker, creationDateTime=now)
    coordinates = SubElement(SubElement(project, "contentHeader", name=name), "coordinateInfo")
    for language in ("fbd", "ld", "sfc"):
        SubElement(SubElement(coordinates, language), "scaling", x="1", y="1")

    types = SubElement(project, "types")
    SubElement(types, "dataTypes")
    units = SubElement(types, "pous")
    for block in blocks:
        unit = SubElement(units, "pou", name=block.name, pouType="functionBlock")
        interface = SubElement(unit, "interface")
        for section in block.sections:
            _add_section(interface, section, writer)
        _add_text(SubElement(unit, "body"), "ST", block.body)
        _add_text(unit, "documentation", block.notes)
    SubElement(SubElement(project, "instances"), "configurations")

    indent(project, " ")
    return f'<?xml version="1.0" encoding="utf-8"?>\n<!-- {MARK}. -->\n{tostring(project, encoding="unicode")}\n'


def _add_section(interface: Element, section: VariableList, writer: StructuredTextWriter) -> None:
    if not section.variables:
        return
    is_constant = {"constant": "true"} if section.kind == "VAR CONSTANT" else {}
    variables = SubElement(interface, _LISTS.get(section.kind, "localVars"), is_constant)
    for name, block in section.instances.items():
        SubElement(SubElement(SubElement(variables, "variable", name=name), "type"), "derived", name=block)
    for variable in section.variables:
        _add_variable(variables, variable, writer)


def _add_variable(variables: Element, variable: Variable, writer: StructuredTextWriter) -> None:
    element = SubElement(variables, "variable", name=variable.name)
    data_type = SubElement(element, "type")
    if variable.shape:
        array = SubElement(data_type, "array")
        for size in variable.shape:
            SubElement(array, "dimension", lower="0", upper=str(size - 1))
        data_type = SubElement(array, "baseType")
    SubElement(data_type, writer.element_type(variable))

    if has_initial_value(variable):
        initial = SubElement(element, "initialValue")
        if variable.shape:
            values = SubElement(initial, "arrayValue")
            for value in variable.value.flat:
                SubElement(SubElement(values, "value"), "simpleValue", value=writer.literal(value))
        else:
            SubElement(initial, "simpleValue", value=writer.literal(variable.value))
    if variable.remarks.beside:
        _add_text(element, "documentation", variable.remarks.beside)


def _add_text(parent: Element, tag: str, text: str) -> None:
    SubElement(SubElement(parent, tag), "xhtml", xmlns=_XHTML).text = text


def _version() -> str:
    try:
        return version("fedctrl")
    except PackageNotFoundError:
        return "unknown"


# --- The two blocks

_TEMPLATE = "blocks.st"


def structured_text_code(job: Job) -> Code:
    program = job.program("forget_run", "control")
    writer = StructuredTextWriter(program)
    pins = _pins(job, program)
    controller, test = _controller_block(job, writer, pins), _test_block(job, writer, pins)
    for block in (controller, test):
        _require_distinct_names(job, block)

    files = {
        f"{job.name}.st": job.render(_TEMPLATE, "file", block=controller, st=writer),
        f"{job.name}_test.st": job.render(_TEMPLATE, "file", block=test, st=writer),
        f"{job.name}.xml": as_xml(job.name, [controller, test], writer),
    }
    identifiers = {"inputs": pins["u"], "disturbances": pins["d"], "outputs": pins["y"]}
    sizes = {"bool": 1, "int": 4, "float": np.dtype(job.law.dtype).itemsize}
    state = [v for section in controller.sections if section.kind != "VAR CONSTANT" for v in section.variables]
    return Code(files, program, identifiers, bytes_of(program.tables, sizes), bytes_of(state, sizes))


def _pins(job: Job, program: Program) -> dict[str, list[str]]:
    """For each argument of the step, and for its result, a name per signal."""
    state = [variable for section in program.state.values() for variable in section]
    taken = [variable.name for variable in program.constants + program.tables + state]
    taken += [name for procedure in program.procedures.values() for name in procedure.locals]
    signals, pins = job.signals, {}
    roles = {"y": signals.outputs, "y_ref": signals.outputs, "d": signals.disturbances}
    for argument, names in (roles | {"u": signals.inputs, "u_applied": signals.inputs}).items():
        pins[argument] = _names.identifiers(argument, names, taken, "st")
        taken += pins[argument]
    return pins


def _controller_block(job: Job, writer: StructuredTextWriter, pins: dict[str, list[str]]) -> FunctionBlock:
    law, signals, program = job.law, job.signals, writer.program

    def declared(argument: str, names: tuple[str, ...], meaning: str, steps: int = 1, value: float = UNLIMITED) -> list:
        initial = np.full(steps, value) if steps > 1 else value
        meaning += ", from now on" if steps > 1 else ""
        labelled = zip(pins[argument], names, strict=True)
        return [Variable.described(pin, initial, f"{_names.comment(name)}: {meaning}") for pin, name in labelled]

    inputs = [
        *declared("y", signals.outputs, "measured"),
        *declared("y_ref", signals.outputs, "its reference", law.y_ref_steps),
        *declared("d", signals.disturbances, "measured", law.d_steps),
        *declared("u_applied", signals.inputs, "as it really acted since the last step"),
        Variable.described("reset", False, "forget the run so far, before this step"),
    ]
    results = {variable.name: variable for variable in program.state["results"]}
    inner = [Variable.described("started", False), *program.state["arguments"], results.pop("u")]
    outputs = [*declared("u", signals.inputs, "to apply now", value=0.0), *results.values()]

    body = job.render(_TEMPLATE, "controller_body", st=writer, pins=pins)
    sections = [
        VariableList("VAR_INPUT", "Signals", inputs),
        VariableList("VAR_INPUT", "Settings, which may change between steps", program.state["settings"]),
        VariableList("VAR_OUTPUT", "Results", outputs),
        VariableList("VAR", "The signals as arrays", inner),
        VariableList("VAR", "The memory between steps", program.state["memory"]),
        VariableList("VAR", "Workspace", program.state["workspace"]),
        VariableList("VAR_TEMP", "Counters and intermediate results", writer.temporaries()),
        VariableList("VAR CONSTANT", "Constants", program.constants),
        VariableList("VAR CONSTANT", "The law", program.tables),
    ]
    return FunctionBlock(job.name, job.render(_TEMPLATE, "controller_notes", program=program), sections, body)


def _test_block(job: Job, writer: StructuredTextWriter, pins: dict[str, list[str]]) -> FunctionBlock:
    described = Variable.described
    outputs = [
        described("finished", False),
        described("passed", False, "TRUE once it has finished without a wrong step"),
        described("wrong_steps", 0),
        described("worst_error", 0.0, "as a share of the error allowed"),
    ]
    inner = [described("t", 0, "the step"), described("k", 0), described("deviation", 0.0), described("wrong", False)]
    sections = [
        VariableList("VAR_OUTPUT", "Results", outputs),
        VariableList("VAR", "The block under test, and counters", inner, {"tested": job.name}),
        VariableList("VAR CONSTANT", "The test vectors", job.recorded_tables()),
    ]
    notes = job.render(_TEMPLATE, "test_notes")
    return FunctionBlock(f"{job.name}_test", notes, sections, job.render(_TEMPLATE, "test_body", st=writer, pins=pins))


def _require_distinct_names(job: Job, block: FunctionBlock) -> None:
    """Structured Text ignores case, and some compilers take a variable that is named like a block for that block."""
    names = [variable.name for section in block.sections for variable in section.variables]
    counts = Counter(name.lower() for name in [*names, *(name for s in block.sections for name in s.instances)])
    if job.name.lower() in counts or f"{job.name}_test".lower() in counts:
        raise _names.name_in_use(job.name)
    if twice := [name for name, count in counts.items() if count > 1]:
        raise NotImplementedError(f"The portable step uses these names twice: {twice}")
