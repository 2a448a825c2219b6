"""All that follows from a predictor, a design and a back end. Each planner is built when it is first needed."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from fedctrl.base.errors import ArgumentError
from fedctrl.base.parallel import one_blas_thread
from fedctrl.control._answers import Inquiry, planner_of
from fedctrl.control._backend import Backend
from fedctrl.control._design import Design, stated
from fedctrl.control._dynamics import Dynamics
from fedctrl.control._formulation import Formulation
from fedctrl.control._planner import LinearPlanner, Planner, Supervisor
from fedctrl.control._problem import Statement, are_equal
from fedctrl.control._target import after_losing
from fedctrl.control._trajectories import required_hankel

_PLANNERS = "for_solve", "for_step", "for_way_back"


class Setup:
    def __init__(self, dynamics: Dynamics, design: Design, backend: Backend) -> None:
        self.dynamics, self.design, self.backend = dynamics, design, backend
        if design.regularizer:
            required_hankel(dynamics)
        self._after_losses: dict[tuple[int, ...], Setup] = {}

    def after_losing(self, outputs: tuple[int, ...]) -> Setup:
        """The set-up that goes on without these outputs' readings."""
        if not outputs:
            return self
        if outputs not in self._after_losses:
            design = after_losing(self.dynamics, self.design, outputs)
            self._after_losses[outputs] = Setup(self.dynamics, design, self.backend)
        return self._after_losses[outputs]

    @cached_property
    def for_solve(self) -> Planner:
        """The planner of `solve`, which knows only the past samples."""
        return self._planner(self.design, running=False)

    @cached_property
    def for_step(self) -> Planner:
        """The planner of `step`, which also knows this sample's outputs and a load."""
        return self._planner(self.design, running=True)

    @cached_property
    def for_way_back(self) -> Planner:
        """As `for_step`, with the limits on the outputs made soft: it leads back to where those can be kept."""
        return self._planner(softened(self.design), running=True)

    def changed(self, dynamics: Dynamics, design: Design, backend: Backend) -> Setup:
        """The set-up for other arguments. A change of λ_g alone reuses the formulation, so that a sweep is quick."""
        new = Setup(dynamics, design, backend)
        old_regularizer, planner = self.design.regularizer, vars(self).get("for_solve")
        if not (old_regularizer and design.regularizer and isinstance(planner, LinearPlanner)):
            return new
        others = (name for name in vars(design) if name not in ("regularizer", "limits"))
        is_same = dynamics is self.dynamics and all(getattr(design, n) is getattr(self.design, n) for n in others)
        is_same = is_same and list(map(id, design.limits.values())) == list(map(id, self.design.limits.values()))
        if is_same and (
            factor := _factor_between(*(stated([term], dynamics) for term in (old_regularizer, design.regularizer)))
        ):
            problem: Formulation = replace(planner.readout.problem, limits=planner.law.limits).reweighted(factor)
            answers = Inquiry(dynamics, design, backend, running=False)
            with one_blas_thread():
                vars(new)["for_solve"] = LinearPlanner(problem, dynamics, design, backend, answers)
        return new

    def take_limits(self, design: Design) -> bool:
        """Take other values for the limits, in place. False if their kinds or matrices differ, which needs a set-up."""
        old = self.design.limits
        if old.keys() != design.limits.keys():
            return False
        if not all(np.array_equal(old[name].matrix, limit.matrix) for name, limit in design.limits.items()):
            return False
        self.design = design
        for name in _PLANNERS:
            if name in vars(self):
                getattr(self, name).take_limits(
                    design, Inquiry(self.dynamics, design, self.backend, name != "for_solve")
                )
        for setup in self._after_losses.values():
            setup.take_limits(replace(setup.design, limits=design.limits))
        return True

    @one_blas_thread()
    def _planner(self, design: Design, running: bool) -> Planner:
        with enough_memory(self.dynamics, design):
            answers, tracking = Inquiry(self.dynamics, design, self.backend, running), design.tracking()
            planner = planner_of(stated(tracking.all_terms(), self.dynamics), answers, tracking)
            if design.Q_range is not None or design.out_of_service or (design.risk and running):
                return Supervisor(planner, design, answers, running)
            return planner


def _factor_between(old: Statement, new: Statement) -> float | None:
    """By what the new regulariser multiplies the old one's weight on the whole of g, if that is all that it changes."""
    if old.needs_columns or new.needs_columns or old.linear + new.linear or old.constraints + new.constraints:
        return None
    if len(old.norms) != 1 or old.norms.keys() != new.norms.keys() or len(old.squares) != len(new.squares):
        return None
    (before,), (after,) = old.norms.values(), new.norms.values()
    is_same = all(map(are_equal, old.squares, new.squares))
    return after / before if is_same and 0 < before < np.inf and after < np.inf else None


def softened(design: Design) -> Design:
    """The design whose plan `step` follows where the hard limits on the outputs cannot be met."""
    return replace(design, soft_outputs=True, terminal_equality=False)


# --- Says beforehand if a problem is too large to set up on this machine.


_COPIES = 7  # of the window's linear map that a set-up holds at its peak, as measured
_SMALL = 100e6  # bytes that are not worth asking about


@contextmanager
def enough_memory(dynamics: Dynamics, design: Design) -> Iterator[None]:
    """Refuse a set-up that cannot fit, and give one that runs out of memory all the same a remedy."""
    needed = bytes_needed(dynamics, design)
    refusal = (
        f"Setting up horizon={dynamics.horizon} on {dynamics.signals.width} signals needs about "
        f"{needed / 1e9:.1f} GB of memory, which is not there. Use a longer sample time and a shorter horizon, "
        "or fewer free inputs with blocks=."
    )
    if needed > _SMALL and needed > _bytes_available():
        raise ArgumentError(refusal)
    try:
        yield
    except MemoryError:
        raise ArgumentError(refusal) from None


def bytes_needed(dynamics: Dynamics, design: Design) -> float:
    signals, horizon = dynamics.signals, dynamics.horizon
    entries = (dynamics.t_ini + horizon) * signals.width
    columns = entries + len(design.block_lengths) * signals.n_u + horizon * signals.n_y * bool(design.regularizer)
    limit_rows = sum(limit.lower.size for limit in design.limits.values())
    return 8.0 * columns * (_COPIES * entries + 3 * limit_rows)


def _bytes_available() -> float:
    """The least of the machine's memory and this process's limit, where the system tells."""
    available = float("inf")
    if sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):
            available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            available = min(available, limit)
    return available
