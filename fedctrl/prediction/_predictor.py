"""What every predictor is: a one-step fit and a Hankel factor, in the same scaled coordinates."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import _checks as check
from fedctrl.base._archive import Saveable, State
from fedctrl.base._checks import Array
from fedctrl.base._errors import ArgumentError, DataError, warn
from fedctrl.base._immutable import Immutable
from fedctrl.base._parallel import one_blas_thread
from fedctrl.data._dataset import Dataset, as_dataset
from fedctrl.data._hankel import blocks, window_count
from fedctrl.data._signals import Described, Signals
from fedctrl.data._summary import Summary
from fedctrl.prediction import _structure
from fedctrl.prediction._behaviour import Behaviour
from fedctrl.prediction._onestep import Form, OneStep, forecast
from fedctrl.prediction._own import choose_form, fit_own, shortcoming

P = TypeVar("P", bound="Predictor")

_LEAST_MEMORY = 0.1
"""Forgetting leaves the first fit the weight of this many samples, so that a long quiet spell cannot erase it."""


class Predictor(Described, Immutable, Saveable):
    """Base of :class:`HankelPredictor` and :class:`FederatedPredictor`: what a controller needs of either."""

    _kind = "Predictor"

    def _set(
        self, about: Described, t_ini: int, horizon: int, form: Form, model: OneStep, behaviour: Behaviour | None
    ) -> None:
        self._signals, self._name, self._t_ini, self._horizon = about._signals, about._name, t_ini, horizon
        self._data = about if isinstance(about, Dataset) else None
        self._form, self._model, self._behaviour = form, model, behaviour
        # What `update` builds on: the first fit, its present weight, and a summary of the samples since.
        self._first, self._first_weight = (model, behaviour), 1.0
        self._recent: Summary | None = None

    def _set_own(self, data: Dataset, summary: Summary, affine: bool | None, feedthrough: bool | None) -> None:
        """Become the predictor of this one record."""
        if reason := shortcoming(summary):
            raise DataError(reason)
        form = choose_form(summary, affine, feedthrough)
        model, doubt = fit_own(summary, data._runs, form)
        self._set(data, summary.t_ini, summary.horizon, form, model, Behaviour(form.scaled(summary._window), True))
        if doubt:
            warn(doubt)

    @property
    def t_ini(self) -> int:
        """Samples of history that fix the plant's state."""
        return self._t_ini

    @property
    def horizon(self) -> int:
        """Samples predicted."""
        return self._horizon

    @property
    def affine(self) -> bool:
        """Whether it has an operating point."""
        return self._form.affine

    @property
    def feedthrough(self) -> bool:
        """Whether an input acts on the outputs of the same sample."""
        return self._form.feedthrough

    @property
    def data(self) -> Dataset:
        """The record it was made from: the fused one under ``fusion="average"``, else the unit's own."""
        if self._data is None:
            raise AttributeError("This predictor was made from a model, and has no data.")
        return self._data

    def __repr__(self) -> str:
        return self._describe(f"t_ini={self.t_ini}, horizon={self.horizon}")

    def predict(
        self,
        u_ini: ArrayLike,
        y_ini: ArrayLike,
        u_future: ArrayLike,
        *,
        d_ini: ArrayLike | None = None,
        d_future: ArrayLike | None = None,
    ) -> Array:
        """The outputs at t … t + horizon − 1, horizon × outputs.

        `u_ini`, `y_ini` and `d_ini` are the samples t − t_ini … t − 1; `u_future` and `d_future` start at t.
        Without `d_future`, the disturbances stay at their last value.
        """
        signals, t_ini = self._signals, self.t_ini
        window = np.zeros((t_ini + self.horizon, signals.width))
        window[:t_ini] = self._past(u_ini, y_ini, d_ini)
        window[t_ini:, : signals.n_u] = check.window(u_future, "u_future", self.horizon, signals.n_u)
        window[t_ini:, signals.n_u : signals.n_drivers] = self._forecast_of_d(d_future, window[t_ini - 1])
        return self._predict_windows(window[None])[0]

    @one_blas_thread()
    def update(self: P, data: Dataset | Iterable[Dataset], *, forgetting: float = 1.0, continues: bool = False) -> P:
        """A new predictor that has also learnt from `data`. The cost does not grow with what was learnt before.

        Parameters
        ----------
        forgetting
            Each new sample multiplies the weight of all that is older, peers included, by this number in (0, 1].
            The memory is about 1 / (1 − forgetting) samples.
        continues
            The new samples follow the last ones that it learnt from without a break.
        """
        (model, behaviour), form = self._first, self._form
        if behaviour is None:
            raise ArgumentError("A predictor made from a model cannot learn. Make a HankelPredictor from data.")
        data, before = as_dataset(data), self._recent or self._nothing_recent()
        recent = before.extend(data, continues=continues, forgetting=forgetting)
        if not continues and data._longest_run <= self.t_ini:
            warn(f"A run of {self.t_ini} samples or fewer teaches nothing alone. Pass continues=True with the next.")
        weight = max(self._first_weight * forgetting ** len(data), min(_LEAST_MEMORY / model.rows, 1.0))
        step, old = form.scaled(recent._step), np.sqrt(weight) * model.evidence()
        evidence = np.concatenate([old, np.broadcast_to(step, (len(old), *step.shape))], axis=1)
        rows = weight * model.rows + float(window_count(step))

        new = copy.copy(self)
        new._first_weight, new._recent = weight, recent
        new._model = OneStep.fit(evidence, form.terms(self._signals, self.t_ini), self._signals.n_y, rows, 0)
        new._behaviour = behaviour.added(weight, form.scaled(recent._window))
        return new

    # --- For the controller and the evaluations

    def _past(self, u_ini: ArrayLike, y_ini: ArrayLike, d_ini: ArrayLike | None) -> Array:
        """The checked history as t_ini × signals."""
        signals = self._signals
        if (d_ini is None) != (signals.n_d == 0):
            raise ArgumentError(
                f"d_ini is needed for {list(signals.disturbances)}: pass their last {self.t_ini} samples."
                if signals.n_d
                else "d_ini was given, but the data have no disturbances. Leave it out, or log them as Dataset(d=...)."
            )
        u, y = (
            check.window(u_ini, "u_ini", self.t_ini, signals.n_u),
            check.window(y_ini, "y_ini", self.t_ini, signals.n_y),
        )
        return np.hstack([u, y] if d_ini is None else [u, check.window(d_ini, "d_ini", self.t_ini, signals.n_d), y])

    def _forecast_of_d(self, d_future: ArrayLike | None, last_sample: Array) -> Array:
        signals = self._signals
        if d_future is None:
            d_future = last_sample[signals.n_u : signals.n_drivers]
        elif not signals.n_d:
            raise ArgumentError("A disturbance was given, but the data have none. Log it as Dataset(d=...).")
        return check.finite(check.schedule(d_future, "d_future", self.horizon, signals.n_d), "d_future")

    def _predict_windows(self, samples: Array) -> Array:
        """Cases × horizon × outputs, from windows (cases × steps × signals) whose future outputs are ignored."""
        form, outputs = self._form, slice(self._signals.n_drivers, None)
        y = forecast(self._model.theta, (samples - form.centre) / form.scale, self.t_ini)
        return y * form.scale[outputs] + form.centre[outputs]

    def _predict_as_user(self, samples: Array) -> Array:
        """The same, but through `predict` if a subclass has its own."""
        if not self._overrides_predict:
            return self._predict_windows(samples)
        signals, t_ini, y = self._signals, self.t_ini, []
        for window in samples:
            u, d, past_y = np.split(window, [signals.n_u, signals.n_drivers], axis=1)
            extra: dict[str, Any] = {"d_ini": d[:t_ini], "d_future": d[t_ini:]} if signals.n_d else {}
            predicted = self.predict(u[:t_ini], past_y[:t_ini], u[t_ini:], **extra)
            y.append(check.window(predicted, f"{type(self).__name__}.predict(...)", self.horizon, signals.n_y))
        return np.array(y)

    @property
    def _overrides_predict(self) -> bool:
        return type(self).predict is not Predictor.predict

    @property
    def _direct(self) -> Array:
        """outputs × inputs: the feedthrough, in scaled signals."""
        return self._model.theta[:, -self._signals.n_drivers :][:, : self._signals.n_u]

    def _one_step_for_user(self) -> tuple[Array, Array]:
        """(M, c) with ŷ_t = M · [t_ini past samples, this sample's drivers] + c, in the user's units."""
        theta, form, outputs = self._model.theta, self._form, slice(self._signals.n_drivers, None)
        centre, scale = (np.resize(values, theta.shape[1] - 1) for values in (form.centre, form.scale))
        M = form.scale[outputs, None] * theta[:, 1:] / scale
        return M, form.centre[outputs] + form.scale[outputs] * theta[:, 0] - M @ centre

    def _at_rest(self, sample: Array) -> Array:
        """The next outputs of a plant that has been at `sample` throughout the window."""
        M, c = self._one_step_for_user()
        return M @ np.resize(sample, M.shape[1]) + c

    @property
    def _factor(self) -> Array:
        """The square factor of the scaled Hankel matrix, whose rows are [1, window]."""
        if self._behaviour is None:
            raise ArgumentError("A regularizer needs data, and this predictor was made from a model. Leave it out.")
        return self._behaviour.factor

    @property
    def _hankel_width(self) -> int:
        """How many columns `_hankel_columns` gives."""
        is_record = self._behaviour is not None and self._behaviour.is_record
        return int(window_count(self._factor)) if is_record else len(self._factor)

    def _hankel_columns(self) -> Iterator[Array]:
        """The columns that g weighs, as blocks of rows [1, window]: the record's own where it is all there is."""
        if self._behaviour is None or not self._behaviour.is_record:
            yield self._factor
            return
        for block in blocks(self.data._runs, self.t_ini + self.horizon):
            yield self._form.scaled(np.c_[np.ones(len(block)), block])

    @cached_property
    @one_blas_thread()
    def _dead_time_advice(self) -> str | None:
        if self._data is None:
            return None
        lags = _structure.dead_times(self._data._runs, self._signals, max(3 * max(self.horizon, self.t_ini), 60))
        return _structure.dead_time_advice(lags, self._signals, self.t_ini, self.horizon)

    def _nothing_recent(self) -> Summary:
        """An empty summary that can continue the unit's record."""
        last = self._own_record._runs[-1][1 - self.t_ini - self.horizon :]
        empty = Summary._of([last[:0]], self._signals, self._name, self.t_ini, self.horizon, False)
        empty._tail = last.copy()
        return empty

    @property
    def _own_record(self) -> Dataset:
        return self.data

    def _state(self) -> State:
        def fit(model: OneStep, behaviour: Behaviour | None) -> State:
            return {"model": asdict(model), "behaviour": behaviour and asdict(behaviour)}

        return {
            "signals": self._signals.state(),
            "name": self._name,
            "data": self._data,
            "t_ini": self.t_ini,
            "horizon": self.horizon,
            "form": asdict(self._form),
            "first": fit(*self._first),
            "first_weight": self._first_weight,
            "recent": self._recent,
            "latest": self._recent and fit(self._model, self._behaviour),
        }

    @classmethod
    def _restore(cls: type[P], state: State) -> P:
        def fit(part: State) -> tuple[OneStep, Behaviour | None]:
            return OneStep(**part["model"]), part["behaviour"] and Behaviour(**part["behaviour"])

        self = cls.__new__(cls)
        self._signals, self._name = Signals.restore(state["signals"]), state["name"]
        self._set(state["data"] or self, state["t_ini"], state["horizon"], Form(**state["form"]), *fit(state["first"]))
        self._first_weight, self._recent = state["first_weight"], state["recent"]
        if state["latest"]:
            self._model, self._behaviour = fit(state["latest"])
        return self
