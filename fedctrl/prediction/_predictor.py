"""The contract of a predictor. All that a subclass must write is `predict`; the rest follows from it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base.checks import Array, Immutable
from fedctrl.base.errors import ArgumentError
from fedctrl.base.findings import Finding
from fedctrl.base.linalg import standard_deviations
from fedctrl.base.results import html_card
from fedctrl.base.signals import Described, Signals, described
from fedctrl.data import Dataset, as_dataset, checked_lengths, runs_as, samples_of
from fedctrl.prediction import _probing
from fedctrl.prediction._model import Model, regressor_values
from fedctrl.prediction._probing import Linearization, effect_of_load
from fedctrl.saving import Saveable

P = TypeVar("P", bound="Predictor")

_SMALL_STEP = 1e-3  # of a signal's scale: large enough for a model that computes in single precision


class Extent(NamedTuple):
    """Where a predictor's signals lie. Both arrays have one value per signal: inputs, disturbances, outputs."""

    centre: Array
    scale: Array
    is_known: bool = True
    """False if the scale is a mere default."""


class Predictor(Described, Immutable, Saveable):
    """Base of all predictors. For a model of your own, linear or not, subclass it and write :meth:`predict`.

    Parameters
    ----------
    inputs, outputs, disturbances : list of str
        The signals' names.
    dt : float
        Sample time.
    t_ini, horizon : int
        How many past samples `predict` is given, and how many it predicts.
    data : Dataset, optional
        A record of the unit. It gives the names and `dt` where those are left out, and the two arguments below.
    operating_point, scale : array, optional
        A typical sample (inputs, disturbances, outputs), and the typical size of each signal's changes.
        Without them and without `data`, the signals are taken to lie around 0 and to be of order 1.
    name : str, optional
        The unit's name.
    """

    def __init__(
        self,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        dt: float | None = None,
        t_ini: int = 6,
        horizon: int = 12,
        *,
        disturbances: Sequence[str] = (),
        data: Dataset | None = None,
        operating_point: ArrayLike | None = None,
        scale: ArrayLike | None = None,
        name: str | None = None,
    ) -> None:
        data = None if data is None else as_dataset(data)
        signals = _signals_of(inputs, outputs, disturbances, dt, data)
        super().__init__(signals, name if name is not None or data is None else data.name)
        self._t_ini, self._horizon = checked_lengths(t_ini, horizon, signals.width)
        self._extent = _extent_of(signals, data, operating_point, scale)
        self._data, self._is_placed = data, operating_point is not None

    # --- What it was given

    @property
    def t_ini(self) -> int:
        """Samples of history that fix the plant's state."""
        return self._t_ini

    @property
    def horizon(self) -> int:
        """Samples predicted."""
        return self._horizon

    @property
    def data(self) -> Dataset:
        """The record it was made from: the fused one under ``fusion="average"``, else the unit's own."""
        if self._data is None:
            raise AttributeError("This predictor was made from a model, and has no data.")
        return self._data

    @property
    def record(self) -> Dataset | None:
        """The unit's own record, or None if it was made from a model."""
        return self._data

    def __repr__(self) -> str:
        return described(self, f"t_ini={self.t_ini}, horizon={self.horizon}")

    def _repr_html_(self) -> str:
        doubts = "\n".join(doubt.message for doubt in self.doubts)
        return html_card(repr(self), doubts, self.signals.facts())

    # --- The one method to write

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
        All are time × signals. Without `d_future`, the disturbances stay at their last value.
        """
        raise ArgumentError(f"{type(self).__name__} has no predict. Subclass fc.Predictor, and write that method.")

    # --- What follows from it. A subclass may override these to be quicker, or to say more.

    def predict_windows(self, windows: Array) -> Array:
        """:meth:`predict` for many cases: from cases × (t_ini + horizon) × signals to cases × horizon × outputs.

        Each row of a window is a sample (inputs, disturbances, outputs). Its future outputs are ignored.
        """
        return by_predict(self, windows)

    @property
    def is_linear(self) -> bool:
        """Whether :meth:`predict` is affine in its arguments, by a test of superposition on small and large signals."""
        centre, scale, _ = self._extent
        return _probing.is_affine(self.predict_windows, centre, scale, self.t_ini + self.horizon)

    def linearize(self, window: Array, load: Array | None = None) -> Linearization:
        """The outputs predicted for one window of :meth:`predict_windows`, and their slopes, by finite differences.

        `load` is a constant, one per output, that is added to each prediction one step ahead.
        A controller calls this at each step if the predictor is not linear.
        """
        step = _SMALL_STEP * self._extent.scale + 1e-7 * np.abs(window)
        found = _probing.finite_differences(self.predict_windows, window, arguments_in_window(self), step)
        if load is None or not load.any():
            return found
        return found._replace(
            outputs=found.outputs
            + effect_of_load(self.predict_windows, self.signals, self._extent.scale, window, found, load)
        )

    @property
    def step_function(self) -> Callable[[Array], Linearization] | None:
        """A nonlinear model that is a recursion may give its one step here, which makes its controller much quicker.

        The function takes cases × [t_ini past samples, this sample's inputs and disturbances]. It returns the outputs,
        cases × outputs, and their slopes, cases × outputs × the same entries. By default there is none.
        """
        return None

    def model_at(self, sample: ArrayLike | None = None) -> Model:
        """The linear :class:`Model` near a plant at rest at `sample` (inputs, disturbances, outputs).

        It comes from the first step of :meth:`predict`. By default `sample` is the operating point.
        """
        signals, (centre, scale, _) = self.signals, self._extent
        point = centre * self.affine if sample is None else check.per_signal(sample, "sample", signals.width)
        window = np.tile(point, (self.t_ini + self.horizon, 1))
        found = exact_linearization(self, window) if self.is_linear else self.linearize(window)

        regressors = len(regressor_values(point, self.t_ini, signals.n_y))
        offset = found.outputs[0] - point[-signals.n_y :]
        coefficients = np.column_stack([offset, found.jacobian[0, :, :regressors]])
        if not np.isfinite(coefficients).all():
            raise ArgumentError(
                f"{type(self).__name__}.predict is not finite near the sample {point.tolist()}. "
                "Give the predictor an operating_point, or data, where its model holds."
            )
        return Model(signals, coefficients, point, scale, name=self.name)

    @property
    def model(self) -> Model:
        """The linear :class:`Model` at the operating point: its coefficients, gain, poles and uncertainty."""
        return self.model_at()

    @property
    def operating_points(self) -> Array:
        """points × signals: samples that span the range in which it is used. A linear predictor has one."""
        return self._extent.centre[None] * self.affine

    @property
    def affine(self) -> bool:
        """Whether it has an operating point: one that was given, or a prediction other than 0 from zeros."""
        if self._extent.centre.any() and (self._is_placed or not self.is_linear):
            return True
        at_zero = self.predict_windows(np.zeros((1, self.t_ini + self.horizon, self.signals.width)))
        return not (np.abs(at_zero) <= 1e-12 * self._extent.scale[-self.signals.n_y :]).all()

    @property
    def feedthrough(self) -> bool:
        """Whether an input acts on the outputs of the same sample."""
        return bool(self.model_at().coefficients[:, -self.signals.n_drivers :].any())

    @property
    def doubts(self) -> tuple[Finding, ...]:
        """What its fit found that speaks against trusting it, each as (topic, message, grave)."""
        return ()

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
        raise ArgumentError(
            f"This {type(self).__name__} was made from a model, and cannot learn. "
            "Make a HankelPredictor from data, or give your subclass an update method of its own."
        )


class RolledOut(Predictor):
    """Base of the predictors that roll out a model of their own, which gives them short cuts.

    A user's subclass may override `predict`. So a short cut is taken only where `keeps_to_its_model` allows it.
    """

    def roll_out(self, windows: Array) -> Array:
        """:meth:`predict_windows` by its own model, whatever a subclass's `predict` does.

        :meta private:
        """
        raise NotImplementedError

    def predict(
        self,
        u_ini: ArrayLike,
        y_ini: ArrayLike,
        u_future: ArrayLike,
        *,
        d_ini: ArrayLike | None = None,
        d_future: ArrayLike | None = None,
    ) -> Array:
        window = checked_window(self.signals, self.t_ini, self.horizon, u_ini, y_ini, u_future, d_ini, d_future)
        return self.roll_out_given(window)

    def roll_out_given(self, window: Array) -> Array:
        """:meth:`roll_out` of a window that the user gave.

        :meta private:
        """
        return self.roll_out(window[None])[0]

    def predict_windows(self, windows: Array) -> Array:
        return self.roll_out(windows) if keeps_to_its_model(self) else by_predict(self, windows)


def keeps_to_its_model(predictor: RolledOut) -> bool:
    """An overriding `predict` is tried, each time, since the attributes that it uses may have changed."""
    return type(predictor).predict is RolledOut.predict or predicts_like(predictor, predictor.roll_out)


def require_updatable(predictor: RolledOut, remade_as: str) -> None:
    if not keeps_to_its_model(predictor):
        raise ArgumentError(
            f"{type(predictor).__name__}.predict changes what was fitted. New samples already hold that change, so "
            f"learning from them would apply it twice. Fit a new {remade_as} to them instead."
        )


def extent_of(predictor: Predictor) -> Extent:
    """Where the predictor's signals lie."""
    return predictor._extent


def checked_predictor(predictor: Any, user: str) -> Predictor:
    """`predictor`, if it is one and has been set up. `user` is what needs it."""
    if not isinstance(predictor, Predictor):
        raise ArgumentError(
            f"{user} needs a predictor, not a {type(predictor).__name__}. "
            "Make one with HankelPredictor(data) or FederatedPredictor(target, peers), or subclass fc.Predictor."
        )
    if not hasattr(predictor, "_extent"):
        raise ArgumentError(
            f"{type(predictor).__name__} was not set up. In its __init__, call "
            "super().__init__(inputs=[...], outputs=[...], dt=..., t_ini=..., horizon=...)."
        )
    return predictor


def by_predict(predictor: Predictor, windows: Array) -> Array:
    """The outputs for each window, by one call of the predictor's `predict` each."""
    signals, horizon = predictor.signals, predictor.horizon
    outputs = np.empty((len(windows), horizon, signals.n_y))
    for case, window in enumerate(windows):
        arguments, disturbances = split_window(window, signals, predictor.t_ini)
        label = f"What {type(predictor).__name__}.predict returns"
        predicted = check.numbers(predictor.predict(*arguments, **disturbances), label)
        outputs[case] = check.shaped(predicted, label, horizon, signals.n_y)
    return outputs


def predicts_like(predictor: Predictor, forecaster: _probing.Forecaster) -> bool:
    """Whether the predictor's `predict` gives what `forecaster` does, so that the quicker may stand for the other."""
    centre, scale, _ = predictor._extent
    steps = predictor.t_ini + predictor.horizon
    return _probing.agree(lambda windows: by_predict(predictor, windows), forecaster, centre, scale, steps)


def arguments_in_window(predictor: Predictor) -> Array:
    """Marks the entries of a window that `predict` is given: all but the future outputs."""
    given = np.ones((predictor.t_ini + predictor.horizon, predictor.signals.width), bool)
    given[predictor.t_ini :, predictor.signals.n_drivers :] = False
    return given


def exact_linearization(predictor: Predictor, window: Array) -> Linearization:
    """The slopes of a linear predictor. Steps of full size leave no rounding error to speak of."""
    step = predictor._extent.scale + 1e-3 * np.abs(window)
    return _probing.finite_differences(predictor.predict_windows, window, arguments_in_window(predictor), step)


def _signals_of(inputs: Any, outputs: Any, disturbances: Any, dt: float | None, data: Dataset | None) -> Signals:
    def names(given: Any, role: str) -> tuple[str, ...]:
        if isinstance(given, str):
            return (given,)
        if not isinstance(given, Iterable):
            raise ArgumentError(f'{role} must be a list of names, such as {role}=["a"], not {given!r}.')
        return tuple(map(str, given))

    if data is not None and inputs is None and outputs is None:
        inputs, outputs, disturbances = data.inputs, data.outputs, data.disturbances
    if dt is None:
        dt = 1.0 if data is None else data.dt
    signals = Signals(
        names(inputs, "inputs"),
        names(disturbances, "disturbances"),
        names(outputs, "outputs"),
        check.positive(dt, "dt"),
    )
    if not signals.n_u or not signals.n_y:
        raise ArgumentError("A predictor needs at least one input and one output. Name them.")
    return signals


def _extent_of(
    signals: Signals, data: Dataset | None, operating_point: ArrayLike | None, scale: ArrayLike | None
) -> Extent:
    centre, size = np.zeros(signals.width), np.ones(signals.width)
    if data is not None and (operating_point is None or scale is None):
        samples = samples_of(data) if data.signals == signals else np.vstack(runs_as(data, signals, "data"))
        centre, spread = samples.mean(axis=0), standard_deviations(samples)
        size = np.where(spread > 0, spread, np.where(centre != 0, np.abs(centre), 1.0))
    if operating_point is not None:
        centre = check.per_signal(operating_point, "operating_point", signals.width)
    if scale is not None:
        size = check.per_signal(scale, "scale", signals.width)
        if size.min() <= 0:
            raise ArgumentError(f"scale must be above 0 for every signal, not {size.tolist()}.")
    return Extent(check.frozen(centre), check.frozen(size), data is not None or scale is not None)


def checked_past(signals: Signals, t_ini: int, u_ini: Any, y_ini: Any, d_ini: Any) -> Array:
    """The user's history as t_ini × signals."""
    if d_ini is None and signals.n_d:
        raise ArgumentError(f"d_ini is needed for {list(signals.disturbances)}: pass their last {t_ini} samples.")
    if d_ini is not None and not signals.n_d:
        raise ArgumentError(
            "d_ini was given, but the data have no disturbances. Leave it out, or log them as Dataset(d=...)."
        )
    u = check.window(u_ini, "u_ini", t_ini, signals.n_u)
    y = check.window(y_ini, "y_ini", t_ini, signals.n_y)
    d = np.empty((t_ini, 0)) if d_ini is None else check.window(d_ini, "d_ini", t_ini, signals.n_d)
    return np.hstack([u, d, y])


def checked_forecast(signals: Signals, horizon: int, d_future: ArrayLike | None, last_sample: Array) -> Array:
    """The user's future disturbances as horizon × disturbances. Without any, they stay at their last value."""
    if d_future is None:
        d_future = last_sample[signals.n_u : signals.n_drivers]
    elif not signals.n_d:
        raise ArgumentError("A disturbance was given, but the data have none. Log it as Dataset(d=...).")
    return check.finite(check.schedule(d_future, "d_future", horizon, signals.n_d), "d_future")


def checked_window(
    signals: Signals, t_ini: int, horizon: int, u_ini: Any, y_ini: Any, u_future: Any, d_ini: Any, d_future: Any
) -> Array:
    """The arguments of `predict` as one window, with zeros for the future outputs."""
    window = np.zeros((t_ini + horizon, signals.width))
    window[:t_ini] = checked_past(signals, t_ini, u_ini, y_ini, d_ini)
    window[t_ini:, : signals.n_u] = check.window(u_future, "u_future", horizon, signals.n_u)
    window[t_ini:, signals.n_u : signals.n_drivers] = checked_forecast(signals, horizon, d_future, window[t_ini - 1])
    return window


def split_window(window: Array, signals: Signals, t_ini: int) -> tuple[tuple[Array, Array, Array], dict[str, Array]]:
    """A window as the arguments of `predict`. They are copies, which it may change."""
    u = window[:, : signals.n_u].copy()
    d = window[:, signals.n_u : signals.n_drivers].copy()
    y_ini = window[:t_ini, signals.n_drivers :].copy()
    disturbances = {"d_ini": d[:t_ini], "d_future": d[t_ini:]} if signals.n_d else {}
    return (u[:t_ini], y_ini, u[t_ini:]), disturbances
