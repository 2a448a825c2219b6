"""A controller as source code for a microcontroller or a PLC."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.errors import ArgumentError, FileError, warn
from fedctrl.base.files import PathLike, write_all
from fedctrl.base.parallel import one_blas_thread
from fedctrl.base.results import html_card
from fedctrl.control import DeePCController, design_of, overridden
from fedctrl.exporting._c import CWriter
from fedctrl.exporting._law import PortableLaw
from fedctrl.exporting._rehearsal import loss_of_table, record_vectors
from fedctrl.exporting._structured_text import StructuredTextWriter
from fedctrl.exporting._writer import MARK, Writer
from fedctrl.trust import review

_WRITERS: dict[str, type[Writer]] = {"c": CWriter, "st": StructuredTextWriter}
_PRECISIONS = {"double": np.float64, "float": np.float32}
_PREVIEWS = "y_ref", "u_ref", "d"
_VISIBLE_ROUNDING = 0.1


@dataclass(frozen=True)
class Export:
    """What :func:`export` wrote. Print it for a summary."""

    files: tuple[Path, ...]
    verdict: str
    """That of :func:`review`."""
    flash_bytes: int
    """The size of the constant tables. The code comes on top."""
    ram_bytes: int
    """The size of the controller's state."""
    loss: str | None
    """For a nonlinear predictor, what its table of linear laws loses."""
    _advice: str

    def __str__(self) -> str:
        lines = [
            f"Wrote {', '.join(path.name for path in self.files)} to {self.files[0].parent}.",
            f'The review\'s verdict is "{self.verdict}".',
            f"The tables take {self.flash_bytes / 1000:.1f} kB and the state {self.ram_bytes / 1000:.1f} kB.",
            *([self.loss] if self.loss else []),
            self._advice,
        ]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return html_card("Export", str(self))


@one_blas_thread()
def export(
    ctrl: DeePCController,
    folder: PathLike,
    to: Literal["c", "st"] = "c",
    name: str = "controller",
    *,
    precision: Literal["double", "float"] = "double",
    preview: Collection[str] = (),
    outages: int | None = None,
    force: bool = False,
) -> Export:
    """Write the whole of ``ctrl.step`` as source code, with test vectors, a self-test and a page that describes it.

    The exported controller starts afresh. The one that you pass is left as it is.

    Parameters
    ----------
    ctrl : DeePCController
        It needs a lower and an upper bound on every input.
    folder
        It is created if need be. Only files of an earlier export are replaced.
    to : "c" or "st"
        C99; or one function block in IEC 61131-3 Structured Text, also as PLCopen XML.
    name
        It begins the names of the files and of the functions, and is that of the function block.
    precision : "double" or "float"
        In Structured Text, LREAL or REAL.
    preview
        Those of ``"y_ref"``, ``"u_ref"`` and ``"d"`` that will be given for the whole horizon.
        The others are given as one value, which is held. That takes less memory.
    outages
        The most outputs that may be lost or out of service at once, with the others going on. Each such set has a
        law of its own. With more, all inputs are held. By default any, of up to three outputs; and else one.
    force
        Export although the verdict of :func:`review` is "stop".

    Raises
    ------
    ArgumentError
        If the controller cannot be exported, or should not be. Nothing is written then.
    """
    _require_exportable(ctrl)
    writer = _WRITERS[check.choice(to, "to", _WRITERS)]
    dtype = _PRECISIONS[check.choice(precision, "precision", _PRECISIONS)]
    writer.check_name(name)
    preview = [preview] if isinstance(preview, str) or not isinstance(preview, Collection) else preview
    preview = [check.choice(signal, "Each entry of preview", _PREVIEWS) for signal in preview]
    outages = outages if outages is None else check.count(outages, "outages", 0)
    law = PortableLaw(ctrl.predictor, design_of(ctrl), dtype, preview, outages)

    found = review(ctrl)
    if found.verdict == "stop" and not force:
        raise ArgumentError(
            f'The controller is not exported, since its review says "stop". {" ".join(found.reasons)} '
            "To export it all the same, pass force=True."
        )

    _warn_of_lost_costs(law)
    code = writer(name, law, record_vectors(law), found.verdict)
    loss = loss_of_table(law) if law.has_operating_points else None
    texts = code.files() | {f"{name}_{to}_vectors.csv": code.vectors_as_csv()}
    texts[f"{name}_{to}.html"] = code.render("page.html", "page", to=to, review=found, loss=loss, service=_service(law))

    advice = writer.ADVICE.format(name=name)
    advice = f"{_service(law)}\n{advice}" if law.n_y > 1 else advice
    return Export(_written(texts, Path(folder)), found.verdict, code.table_bytes, code.state_bytes, loss, advice)


def _service(law: PortableLaw) -> str:
    """How much may be out of service before the exported step holds all inputs, where Python's would go on."""
    outputs, inputs = law.most_outputs_out, law.most_inputs_out
    if not outputs:
        return "While an output is lost or out of service, all inputs are held."
    proviso = f" (while one is lost, with up to {inputs} of the inputs out too)" if inputs < law.n_u else ""
    allowed = f"up to {outputs} of its {law.n_y} outputs out of service{proviso}"
    return f"It goes on with {allowed}. With more, all inputs are held."


def _require_exportable(ctrl: DeePCController) -> None:
    remedy = "Make one with fc.tune(predictor) or fc.DeePCController(predictor)."
    check.instance(ctrl, DeePCController, "export needs a controller", remedy)
    if changed := overridden(ctrl, "step", "solve", "adjust_plan"):
        raise ArgumentError(
            f"{type(ctrl).__name__}.{changed[0]} is Python code, which cannot be exported. "
            "State what it does as a limit or a Term, or export a plain DeePCController."
        )
    predictor = ctrl.predictor
    if not predictor.is_linear and len(predictor.operating_points) < 2:
        raise ArgumentError(
            f"{type(predictor).__name__} is nonlinear, and its predict cannot be exported. Give it several "
            "`operating_points`, at which it is then exported as a table of linear laws."
        )
    if ctrl.u_bounds is None or not np.isfinite(ctrl.u_bounds).all():
        raise ArgumentError(
            "An export needs a lower and an upper bound on every input, and force does not lift that. "
            "Give the controller u_bounds: the range of each actuator."
        )
    if overridden(ctrl, "on_step"):
        warn(f"The export leaves out {type(ctrl).__name__}.on_step.")


def _warn_of_lost_costs(law: PortableLaw) -> None:
    """The rest of the QP's cost is near 1, and rounding may lose it beside the penalty of a soft limit."""
    qps = [law.plan, law.target] if law.has_target else [law.plan]
    if max(qp.penalty[qp.stiffness > 0].max(initial=0.0) for qp in qps) * law.plan.epsilon > _VISIBLE_ROUNDING:
        warn(
            "Ranked or very dear soft limits are hard on single precision: while one is broken, the step may report "
            'an inexact plan, or fall back. Export with precision="double" if the target allows it.'
        )


def _written(texts: dict[str, str], folder: Path) -> tuple[Path, ...]:
    paths = tuple(folder / name for name in texts)
    for path in paths:
        if not _may_be_replaced(path):
            raise ArgumentError(f"{path} is in the way, and no export wrote it. Choose another folder or name.")
    write_all({path: texts[path.name].encode() for path in paths}, make_folder=True)
    return paths


def _may_be_replaced(path: Path) -> bool:
    try:
        with open(path, "rb") as file:
            return MARK.encode() in file.read(300)
    except FileNotFoundError:
        return True
    except OSError as error:
        raise FileError(f"Cannot write {path}: {error.strerror or error}. Choose a writable place.") from error
