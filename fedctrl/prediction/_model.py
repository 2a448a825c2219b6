"""A linear model of a plant, with its noise and its uncertainty."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.checks import Array, Immutable, Seed
from fedctrl.base.results import frame, html_card
from fedctrl.base.signals import Described, Signals, described
from fedctrl.identification import Alternative, Gains

_SLOW_GROWTH = 0.003  # per sample: an integrator's draws have poles on both sides of 1
_HIGH_FREQUENCIES = np.linspace(1.0, np.pi, 24)  # radians per sample
_RINGING = 0.25  # a draw's denominator at those, over the fit's
_REDRAWS, _JOINT_REDRAWS = 50, 4


class Model(Described, Immutable):
    """A linear model in ARX form, in your own units. Get one from :attr:`Predictor.model`. It is immutable.

    A sample is the row (inputs, disturbances, outputs). With every signal taken about the :attr:`operating_point`,

        y_t = coefficients · z_t + e_t

    where the regressor z_t is [1, the last `order` samples, oldest first, this sample's inputs and disturbances],
    and e_t is white noise.

    To state the noise and the uncertainty of a predictor of your own, let its :meth:`~Predictor.model_at` return
    ``Model(model.signals, model.coefficients, model.operating_point, model.scale, noise, uncertainty)``, where `model`
    is that of the base class. The last two have the shapes of the attributes :attr:`noise` and :attr:`uncertainty`.
    """

    def __init__(
        self,
        signals: Signals,
        coefficients: Array,
        operating_point: Array,
        scale: Array,
        noise: Array | None = None,
        uncertainty: Array | None = None,
        name: str | None = None,
        alternatives: Sequence[Sequence[Alternative]] | None = None,
        gains: Gains | None = None,
    ) -> None:
        super().__init__(signals, name)
        if noise is None:
            noise = np.zeros((signals.n_y, signals.n_y))
        if uncertainty is None:
            uncertainty = np.zeros((*coefficients.shape, 0))
        self._coefficients = check.frozen(np.array(coefficients))
        self._operating_point = check.frozen(np.array(operating_point))
        self._scale = check.frozen(np.array(scale))
        self._noise = check.frozen(np.array(noise))
        self._uncertainty = check.frozen(uncertainty.view())
        self._gains = gains
        self._alternatives = alternatives or [
            [Alternative(1.0, row, root)] for row, root in zip(self._coefficients, self._uncertainty, strict=True)
        ]

    @property
    def coefficients(self) -> Array:
        """outputs × the entries of z."""
        return self._coefficients

    @property
    def operating_point(self) -> Array:
        """The sample that all signals are taken about. It need not be a steady state."""
        return self._operating_point

    @property
    def scale(self) -> Array:
        """The typical size of each signal's changes: of a fit, its standard deviation in the records."""
        return self._scale

    @property
    def noise(self) -> Array:
        """outputs × outputs: the covariance of e, the error of a prediction one step ahead."""
        return self._noise

    @property
    def uncertainty(self) -> Array:
        """outputs × z × any: for each output a matrix U, where U Uᵀ is the covariance of its coefficients.

        It has no columns if nothing is known of the model's error.
        """
        return self._uncertainty

    @property
    def order(self) -> int:
        """How many past samples the regressor holds."""
        return (self._coefficients.shape[1] - 1) // self.signals.width

    def __repr__(self) -> str:
        return described(self, f"ARX of order {self.order}")

    def _repr_html_(self) -> str:
        gains = frame(self.dcgain(), self.outputs, self.inputs + self.disturbances)
        return html_card(repr(self), "Steady-state gains:", table=gains)

    def to_statespace(self) -> Any:
        """A python-control ``StateSpace`` from (inputs, disturbances) to outputs, in deviations from a steady state."""
        import control

        def labels(names: tuple[str, ...]) -> list[str]:
            return [name.replace(".", "_") for name in names]  # python-control keeps the dot for "system.signal"

        inputs, outputs = labels(self.inputs + self.disturbances), labels(self.outputs)
        return control.ss(*observer_form(self), dt=self.dt, inputs=inputs, outputs=outputs)

    def poles(self) -> Array:
        """The discrete-time poles. The model is stable if they all lie inside the unit circle."""
        return np.linalg.eigvals(observer_form(self)[0])

    def dcgain(self) -> Array:
        """The steady-state gain, outputs × (inputs, disturbances). That of an integrator is very large, or infinite."""
        a, b = polynomials(self)
        leak = np.eye(self.signals.n_y) - a.sum(axis=0)
        try:
            return np.linalg.solve(leak, b.sum(axis=0))
        except np.linalg.LinAlgError:
            return np.full(b.shape[1:], np.inf)

    def draw(self, count: int, rng: Seed = None) -> list[Model]:
        """Plants that the data cannot rule out: `count` models, drawn at random from the fit's distribution.

        Where the data leave the order or the dead time open, the draws differ in those too. As the fit does, they
        prefer a stable plant: none grows much faster than the fit itself, or rings where the fit does not.
        All keep to the gains that were stated.
        """
        drawn = self.draw_coefficients(count, rng)
        return [Model(self.signals, rows, self._operating_point, self._scale, self._noise) for rows in drawn]

    def draw_coefficients(self, count: int, rng: Seed = None) -> Array:
        """The :attr:`coefficients` of the models that :meth:`draw` gives, as one array: count × outputs × z."""
        count, random = check.count(count, "count"), check.generator(rng)
        drawn = self._drawn_plants(count, random)
        # Outputs that drive each other may run away together, though each alone would not. The determinant shows that.
        if self.signals.n_y > 1 and self._leak_determinant(self._coefficients) > 0:
            for _ in range(_JOINT_REDRAWS):
                runs_away = self._leak_determinant(drawn) < 0
                if not runs_away.any():
                    break
                drawn[runs_away] = self._drawn_plants(int(runs_away.sum()), random)
        return drawn if self._gains is None else self._gains.held(drawn, reflect=True)

    def _leak_determinant(self, coefficients: Array) -> Array:
        """det(I − Σ a_k). It is above 0 for a stable plant."""
        n_y, width = self.signals.n_y, self.signals.width
        past = coefficients[..., 1 : 1 + self.order * width].reshape(*coefficients.shape[:-1], self.order, width)
        return np.linalg.det(np.eye(n_y) - past[..., -n_y:].sum(axis=-2))

    def _drawn_plants(self, count: int, random: np.random.Generator) -> Array:
        drawn = np.empty((count, *self._coefficients.shape))
        # A fleet's case, and what its units share across outputs, are drawn once for each plant.
        most_shared = max(part.shared for alternatives in self._alternatives for part in alternatives)
        shared = random.standard_normal((count, most_shared))
        case = random.random(count) if most_shared else None
        for output, alternatives in enumerate(self._alternatives):
            edges = np.cumsum([part.probability for part in alternatives])
            chosen = np.searchsorted(edges[:-1] / edges[-1], random.random(count) if case is None else case, "right")
            own_past = np.arange(1 + self.signals.n_drivers + output, drawn.shape[2], self.signals.width)[::-1]
            for number in np.unique(chosen):
                plants = chosen == number
                drawn[plants, output] = _drawn(alternatives[number], own_past, shared[plants], random)
        return drawn


def _drawn(alternative: Alternative, own_past: Array, shared: Array, random: np.random.Generator) -> Array:
    """plants × z. `own_past` says where the output's own past lies in z, newest first."""
    _, mean, uncertainty, n_shared = alternative
    count, n_own = len(shared), uncertainty.shape[1] - n_shared
    common = shared[:, :n_shared] @ uncertainty[:, n_own:].T
    fitted_radius = np.abs(np.roots(np.append(1.0, -mean[own_past]))).max(initial=0.0)
    allowed_radius = 1 + _SLOW_GROWTH + 2 * max(fitted_radius - 1, 0.0)
    delays = np.exp(-1j * np.outer(np.arange(1, len(own_past) + 1), _HIGH_FREQUENCIES))
    fitted_denominator = 1 - mean[own_past] @ delays

    drawn, pending = np.empty((count, len(mean))), np.arange(count)
    for _ in range(_REDRAWS):
        drawn[pending] = (
            mean + common[pending] + random.standard_normal((len(pending), n_own)) @ uncertainty[:, :n_own].T
        )
        a = drawn[pending][:, own_past]
        # A pole that the data do not place may land near the unit circle, and ring where the fit does not.
        rings = ((1 - a @ delays) / fitted_denominator).real.min(axis=1) < _RINGING
        pending = pending[rings | ~_poles_within(a, allowed_radius)]
        if not len(pending):
            break
        common[pending] *= 0.8  # it may be the shared part that no stable plant has
    return drawn


def _poles_within(a: Array, radius: float) -> Array:
    """For each row of a, whether y_t = a[0] y_(t−1) + a[1] y_(t−2) + … has its poles within the radius (Schur–Cohn)."""
    polynomial = -a / radius ** np.arange(1, a.shape[1] + 1)
    within = np.ones(len(a), bool)
    for _ in range(a.shape[1]):
        within &= np.abs(polynomial[:, -1]) < 1
        reflection = np.where(within, polynomial[:, -1], 0.0)[:, None]
        polynomial = (polynomial[:, :-1] - reflection * polynomial[:, -2::-1]) / (1 - reflection**2)
    return within


def polynomials(model: Model) -> tuple[Array, Array]:
    """(a, b) with y_t = Σ_k a[k] y_(t−k) + Σ_k b[k] w_(t−k), where w holds the inputs and disturbances.

    Both have an entry for each lag k from 0 to the order, and a[0] is zero.
    """
    signals = model.signals
    slopes = np.hstack([model.coefficients[:, 1:], np.zeros((signals.n_y, signals.n_y))])
    by_lag = slopes.reshape(signals.n_y, -1, signals.width).transpose(1, 0, 2)[::-1]
    return by_lag[..., signals.n_drivers :], by_lag[..., : signals.n_drivers]


def observer_form(model: Model) -> tuple[Array, Array, Array, Array]:
    """(A, B, C, D) in observer canonical form, with order × outputs states."""
    a, b = polynomials(model)
    n_y = model.signals.n_y
    states = model.order * n_y
    A = np.eye(states, k=n_y)
    A[:, :n_y] = a[1:].reshape(states, n_y)
    B = (b[1:] + a[1:] @ b[0]).reshape(states, -1)
    return A, B, np.eye(n_y, states), b[0]


def regressor_values(per_signal: Array, order: int, n_y: int) -> Array:
    """One value per signal, laid out as the entries of z that follow the 1."""
    return np.tile(per_signal, order + 1)[:-n_y]


def one_step_map(model: Model) -> tuple[Array, Array]:
    """(M, c) with ŷ_t = M · [past samples, this sample's inputs and disturbances] + c, in the signals' own values."""
    n_y = model.signals.n_y
    slopes = model.coefficients[:, 1:]
    origin = regressor_values(model.operating_point, model.order, n_y)
    return slopes, model.operating_point[-n_y:] + model.coefficients[:, 0] - slopes @ origin


def unit_factors(scale: Array, order: int, n_y: int) -> Array:
    """outputs × z: these turn the coefficients for signals that are divided by `scale` into those for the signals."""
    return scale[-n_y:, None] / np.append(1.0, regressor_values(scale, order, n_y))


def scaled_coefficients(model: Model) -> Array:
    """The coefficients for signals that are divided by the model's scale."""
    return model.coefficients / unit_factors(model.scale, model.order, model.signals.n_y)


def scaled_uncertainty(model: Model) -> Array:
    """The uncertainty of `scaled_coefficients`."""
    return model.uncertainty / unit_factors(model.scale, model.order, model.signals.n_y)[..., None]
