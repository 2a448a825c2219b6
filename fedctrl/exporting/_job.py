"""All that the files of one export are written from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fedctrl.base.signals import Signals
from fedctrl.exporting import _names
from fedctrl.exporting._portable import actuators, observing, planning, solver, stepping
from fedctrl.exporting._portable.memory import PortableLaw
from fedctrl.exporting._program import Program, Variable
from fedctrl.exporting._rehearsal import Vectors

MARK = "Exported by fedctrl"
"""Near the top of every file, so that a later export knows which files it may replace."""

STATUS_MEANINGS = {
    "OPTIMAL": "the plan keeps every limit",
    "RELAXED": "the plan breaks a soft limit, since it cannot keep it",
    "INEXACT": "the plan keeps the hard limits, but rounding may have moved it from the optimum",
    "BAD_SETTING": "a limit or price was impossible, so the plan is for the last good one",
    "NO_MEASUREMENT": "too many outputs are lost or out of service, so the last inputs are held",
    "INFEASIBLE": "no plan keeps the hard limits, so it falls back",
    "ITERATION_LIMIT": "the solver ran out of iterations, so it falls back",
    "FAILED": "the solver lost its precision, so it falls back",
}


@dataclass(frozen=True, eq=False)
class Job:
    name: str
    signals: Signals
    law: PortableLaw
    vectors: Vectors
    verdict: str

    def program(self, *entries: str) -> Program:
        return Program(self.law, [observing, solver, planning, actuators, stepping], entries)

    def render(self, template: str, part: str | None = None, **values: Any) -> str:
        """The text of a template, or of one of its blocks."""
        import jinja2

        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("fedctrl.exporting"),
            autoescape=jinja2.select_autoescape(["html.jinja"]),
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            keep_trailing_newline=True,
        )
        environment.filters["comment"] = _names.comment
        common = vars(self) | {"mark": MARK, "statuses": STATUS_MEANINGS, "single": self.law.dtype == np.float32}
        loaded = environment.get_template(f"{template}.jinja")
        if part is None:
            return loaded.render(common | values)
        return "".join(loaded.blocks[part](loaded.new_context(common | values)))

    def recorded_tables(self) -> list[Variable]:
        """The test vectors, as a self-test declares them."""
        vectors, law = self.vectors, self.law
        tables = [
            ("RECORDED_Y", vectors.y, "The measurements, by step. 1e20 stands for a lost one."),
            ("RECORDED_Y_REF", vectors.y_ref, "The references."),
            ("RECORDED_D", vectors.d, "The measured disturbances."),
            ("RECORDED_PRICE", vectors.price if law.has_prices else np.empty(0), "The prices."),
            ("RECORDED_U_APPLIED", vectors.u_applied, "The inputs that acted before each step. 1e20 stands for none."),
            ("RECORDED_U", vectors.u, "The inputs that each step must give,"),
            ("RECORDED_STATUS", vectors.status, "and its status."),
            ("ALLOWED_ERROR", vectors.allowed_error, "Of each input."),
        ]
        return [Variable.described(name, values, comment) for name, values, comment in tables if values.size]

    def vectors_as_csv(self) -> str:
        """One row per step. Its header holds identifiers, which no spreadsheet takes for a formula."""
        vectors, signals, steps = self.vectors, self.signals, len(self.vectors.u)
        groups = [
            ("y", signals.outputs, vectors.y),
            ("y_ref", signals.outputs, vectors.y_ref),
            ("d", signals.disturbances, vectors.d),
            ("price", signals.inputs if self.law.has_prices else (), vectors.price),
            ("u_applied", signals.inputs, vectors.u_applied),
            ("u", signals.inputs, vectors.u),
        ]
        columns: dict[str, list[Any]] = {"step": list(range(steps)), "status": vectors.status.tolist()}
        for prefix, names, values in groups:
            columns |= zip(_names.identifiers(prefix, names, columns), values.T.tolist(), strict=False)
        longest = max(map(len, columns.values()))  # previews are read past the last step
        rows = [[repr(column[t]) if t < len(column) else "" for column in columns.values()] for t in range(longest)]
        changes = "".join(f" At step {each.step} {each.variable} becomes {each.value!r}." for each in vectors.changes)
        lines = [f"# {MARK}. 1e+20 stands for no value.{changes}", *map(",".join, [columns, *rows])]
        return "\n".join(lines) + "\n"


@dataclass(frozen=True)
class Code:
    """An export in one language."""

    files: dict[str, str]
    """The text of each, by its name."""
    program: Program
    identifiers: dict[str, list[str]]
    """What each signal of the "inputs", "disturbances" and "outputs" is called in the code."""
    table_bytes: int
    state_bytes: int


def bytes_of(variables: list[Variable], sizes: dict[str, int]) -> int:
    """`sizes` has the bytes of a "bool", an "int" and a "float"."""
    return sum(int(np.size(variable.value)) * sizes[variable.kind] for variable in variables)
