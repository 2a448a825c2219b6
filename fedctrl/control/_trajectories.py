"""The trajectories that a controller may choose from, and the default among them: the predictor's own.

Arrays here are *linear maps*: their last axis holds the coefficients of the problem's parameters, and then of its
variables. New variables are appended, so an older map only needs zeros to match (`widen`). Signals are scaled.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError, warn
from fedctrl.base.linalg import gram, invert
from fedctrl.control._dynamics import Dynamics, continued, roll_out
from fedctrl.control._problem import Statement
from fedctrl.identification import error_response
from fedctrl.prediction import HankelMatrix, lack_of_excitation, samples_for_deepc, scaled_uncertainty

_LARGEST_GROWTH = 1e12


class Given(NamedTuple):
    """What is fixed once the inputs are chosen."""

    one: Array
    """The constant 1; or 0, where the window holds deviations from a steady state."""
    window: Array
    """(t_ini + horizon) × signals, with all inputs and disturbances, and the first `known` outputs, filled in."""
    known: int


class Trajectories(NamedTuple):
    window: Array
    """The whole window."""
    penalty: Array
    """Rows whose squares are added to the cost."""
    prices: Array = np.empty(0)
    """The linear cost of the last variables, which must be at least 0."""
    equalities: Array | None = None
    """Rows that must be 0."""
    signals: dict[str, Array] | None = None
    """Of a combination of the data: "sigma"; and "g" and "g_free", if a term tells the columns apart."""


def widen(linear_map: Array, like: Array) -> Array:
    """The map with as many columns as `like`."""
    if linear_map.shape[-1] == like.shape[-1]:
        return linear_map
    wide = np.zeros((*linear_map.shape[:-1], like.shape[-1]))
    wide[..., : linear_map.shape[-1]] = linear_map
    return wide


def trajectories(statement: Statement, dynamics: Dynamics, given: Given, regularizer: object) -> Trajectories:
    """Combinations of the data if a term regularises them; or else the predictor's own, with the cost of its error.

    The latter fills in `given.window`, which a long horizon makes too large to copy.
    """
    if regularizer or statement.norms or statement.needs_columns or statement.uses("sigma"):
        return _combined(statement, dynamics, given)
    used = np.flatnonzero(given.window.any(axis=(0, 1)) | (given.one != 0))  # most references do not enter
    narrow = Given(given.one[used], given.window.take(used, axis=-1), given.known)
    _predict(dynamics, narrow)
    given.window[..., used] = narrow.window

    output_weights, rows = statement.output_weights(dynamics), np.empty((0, len(used)))
    has_error = dynamics.model.uncertainty.any() and given.known < len(given.window)
    if regularizer is not False and len(output_weights) and has_error:
        rows = _uncertainty_cost(dynamics, narrow, output_weights)
    penalty = np.zeros((len(rows), len(given.one)))
    penalty[:, used] = rows
    return Trajectories(given.window, penalty)


@np.errstate(over="ignore", invalid="ignore")
def _predict(dynamics: Dynamics, given: Given) -> None:
    """Fill in the unknown outputs: one after another by the ARX model, or at once from the last known samples."""
    one, window, known = given
    steps, size = len(window), np.abs(window).max()
    if dynamics.horizon_map is None:
        roll_out(dynamics.coefficients[:, 1:], window, known, np.outer(dynamics.coefficients[:, 0], one))
    else:
        output_scale = dynamics.scale[dynamics.outputs]
        slopes = dynamics.horizon_map.jacobian * np.tile(dynamics.scale, steps) / output_scale[:, None]
        offset = (dynamics.horizon_map.outputs - dynamics.centre[dynamics.outputs]) / output_scale
        shifted = continued(window[known - dynamics.t_ini :], steps).reshape(-1, len(one))
        window[known:, dynamics.outputs] = (offset[..., None] * one + slopes @ shifted)[: steps - known]
    if not np.abs(window).max() < _LARGEST_GROWTH * size:
        raise DataError(
            f"The predictor is so unstable that its outputs grow past all precision within horizon={dynamics.horizon}. "
            "Shorten the horizon; or, if the plant is stable, log more samples."
        )


# --- The default regulariser: the expected cost of the error that the model's uncertainty puts into a plan.
#
# An error δθ in the coefficients disturbs the prediction at step j by δθ · z_j, where z_j is that step's regressor.
# The model carries the disturbance on to the later outputs. With Σ_i the covariance of output i's coefficients,
# the expected cost is
#
#     Σ_i Σ_jl coupling_i[j, l] · z_jᵀ Σ_i z_l
#
# Each z is a stretch of the window, so this is a quadratic form in the window, and the problem stays a QP.


def _uncertainty_cost(dynamics: Dynamics, given: Given, output_weights: Array) -> Array:
    """Rows whose squares sum to that cost, once the window is filled in."""
    one, window, known = given
    coupling = _coupling(dynamics, output_weights, len(window) - known)
    window_form = _window_form(dynamics, coupling)

    # The constant of the regressor is treated as one more signal.
    samples = window[known - dynamics.t_ini :]
    ones = np.broadcast_to(one, (len(samples), 1, len(one)))
    entries = np.concatenate([ones, samples], axis=1).reshape(-1, len(one))
    return _root(entries.T @ (window_form @ entries))


def _coupling(dynamics: Dynamics, output_weights: Array, ahead: int) -> Array:
    """outputs × ahead × ahead: the cost's form in the disturbances of that output's one-step predictions."""
    n_y = dynamics.signals.n_y
    response = error_response(dynamics.coefficients, dynamics.t_ini, dynamics.signals.width, ahead)
    lag = np.subtract.outer(np.arange(ahead), np.arange(ahead))
    reach = response[lag] * (lag >= 0)[..., None, None]  # [step, step disturbed, output, output disturbed]
    reach = reach.transpose(3, 0, 2, 1).reshape(n_y, ahead * n_y, ahead)
    return gram(output_weights[:, -ahead * n_y :] @ reach)


def _window_form(dynamics: Dynamics, coupling: Array) -> Array:
    """The cost as a form in the window's entries, where each sample is led by a 1."""
    uncertainty, size, ahead = scaled_uncertainty(dynamics.model), 1 + dynamics.signals.width, coupling.shape[1]
    stretch = (dynamics.t_ini + 1) * size
    in_regressor = np.append(0, np.arange(stretch).reshape(-1, size)[:, 1:])[: uncertainty.shape[1]]
    covariance = np.zeros((len(coupling), stretch, stretch))
    covariance[:, in_regressor[:, None], in_regressor] = uncertainty @ uncertainty.transpose(0, 2, 1)

    half = np.zeros((stretch + (ahead - 1) * size,) * 2)
    below = np.tril(coupling) - coupling * np.eye(ahead) / 2
    for j in range(ahead):
        rows = half[j * size : j * size + stretch]
        for l, block in enumerate(np.tensordot(below[:, j, : j + 1].T, covariance, 1)):
            rows[:, l * size : l * size + stretch] += block
    return half + half.T


def _root(form: Array) -> Array:
    """Rows S with SᵀS = form, by Cholesky's method with pivoting, which stops at the form's rank."""
    size = np.sqrt(np.maximum(form.diagonal(), 0.0))
    size[size == 0] = 1.0  # equilibrated, so that entries of very different sizes all keep their digits
    factor, order, rank, _ = lapack.dpstrf(form / size / size[:, None])
    rows = np.empty((rank, len(form)))
    rows[:, order - 1] = np.triu(factor[:rank])
    return rows * size


# --- Textbook DeePC: trajectories as combinations H g of the Hankel matrix's columns.


_NOISELESS = 1e-14  # a variance of the scaled outputs
_CURVATURE = 1e-6  # of the weights on |g|: the ‖g‖² that makes their QP strictly convex


def _combined(statement: Statement, dynamics: Dynamics, given: Given) -> Trajectories:
    """The trajectories H g, with as few variables as the statement's use of g allows."""
    columns = np.vstack(list(dynamics.required_hankel().columns())) if statement.needs_columns else None
    span = _Span(dynamics, given, statement.uses("sigma"), columns)
    is_pinned = statement.norms.get("g_free") == np.inf
    penalties, prices, equalities = [], np.empty(0), None

    if statement.magnitudes is not None:
        count, before = len(statement.magnitudes), span.inside.shape[1]
        parts = np.eye(2 * count, before + 2 * count, before)  # g⁺ and g⁻, each at least 0
        g, prices = parts[:count] - parts[count:], np.tile(statement.magnitudes, 2)
        g_free = span.outside @ (span.outside.T @ g)
        fixed = np.eye(count) if is_pinned else invert(span.H[span.known_rows], span.size)[1].T
        equalities = fixed @ (g - widen(span.inside, g))
        penalties.append(np.sqrt(_CURVATURE * prices)[:, None] * parts)
    else:
        # Of the free directions, a norm of g has use only for those that move the future outputs.
        free = span.outside[:, :0] if is_pinned else span.outside
        if columns is None and not is_pinned:
            free = free @ invert(span.H[span.future] @ free, span.size)[1]
        g = np.hstack([span.inside, free])
        g_free = np.hstack([0 * span.inside, free])

    if "g" in statement.norms:
        penalties.append(np.sqrt(statement.norms["g"]) * g)
    if "g_free" in statement.norms and not is_pinned:
        penalties.append(np.sqrt(statement.norms["g_free"]) * (span.outside if equalities is not None else free).T @ g)

    window, sigma = span.window(g)
    sigma = np.pad(sigma, [(0, (dynamics.t_ini + 1 - given.known) * dynamics.signals.n_y), (0, 0)])
    signals = {"sigma": sigma} if columns is None else {"sigma": sigma, "g": g, "g_free": g_free}
    return Trajectories(window, np.vstack([g[:0], *penalties]), prices, equalities, signals)


class _Span:
    """The g for which H g starts with the given past, and has the given inputs and disturbances.

    `columns` has one row [1, window] per Hankel column; by default it is the square factor, which has the same Gram
    matrix and so gives the same 2-norms. Past outputs that no g reaches are matched in the least-squares sense.
    """

    def __init__(self, dynamics: Dynamics, given: Given, has_slack: bool, columns: Array | None) -> None:
        hankel = dynamics.required_hankel()
        steps, width, _ = given.window.shape
        self.H = (hankel.factor if columns is None else columns).T
        self.size = float(np.linalg.norm(self.H))
        self.given = given
        self.wanted = np.vstack([given.one, given.window.reshape(steps * width, -1)])

        # Which rows of H are which. With an operating point, the row of ones makes g sum to 1.
        row = 1 + np.arange(steps * width).reshape(steps, width)
        exact = np.append(row[:, : dynamics.signals.n_drivers], np.zeros(int(dynamics.affine), int))
        self.past = row[: given.known, dynamics.outputs].ravel()
        self.future = row[given.known :, dynamics.outputs].ravel()
        self.known_rows = np.append(exact, self.past)
        self.past_scale = dynamics.scale[(self.past - 1) % width]

        # First meet the exact rows. Of the directions that keep them, some reach the past outputs.
        inverse, reached, keeping_exact = invert(self.H[exact], self.size)
        if reached.shape[1] < len(exact):
            raise DataError(_why_not_enough(dynamics, hankel))
        g = inverse @ self.wanted[exact]
        inverse, reaching_past, keeping_past = invert(self.H[self.past] @ keeping_exact, self.size)
        self.outside = keeping_exact @ keeping_past
        """The directions of g outside the row space of [U_p; Y_p; U_f]."""

        if has_slack:
            self.inside = np.hstack([g, keeping_exact @ reaching_past])
            """The part of g in that row space. With a slack on the past outputs, it has variables of its own."""
        else:
            miss = self.wanted[self.past] - self.H[self.past] @ g
            self.inside = g + keeping_exact @ (inverse @ miss)
            if reaching_past.shape[1] < len(self.past) and given.known == dynamics.t_ini:
                _warn_if_short(dynamics, hankel, len(self.known_rows))

    def window(self, g: Array) -> tuple[Array, Array]:
        """The window H g, and by how much it misses the known outputs, in the user's units."""
        entries = widen(self.wanted, g).copy()
        measured, outputs = entries[self.past], np.append(self.past, self.future)
        entries[outputs] = self.H[outputs] @ g
        sigma = self.past_scale[:, None] * (entries[self.past] - measured)
        return entries[1:].reshape(*self.given.window.shape[:2], -1), sigma


def _warn_if_short(dynamics: Dynamics, hankel: HankelMatrix, pinned_rows: int) -> None:
    """Noiseless past outputs need no freedom, since they follow from the state."""
    variance = dynamics.model.noise.diagonal() / dynamics.scale[dynamics.outputs] ** 2
    if variance.max() > _NOISELESS and hankel.windows < pinned_rows:
        needed = pinned_rows + dynamics.t_ini + dynamics.horizon - 1
        warn(f"The record is too short to match the past outputs. Log {needed} samples, or give lambda_y.")


def _why_not_enough(dynamics: Dynamics, hankel: HankelMatrix) -> str:
    signals, steps = dynamics.signals, dynamics.t_ini + dynamics.horizon
    needed = samples_for_deepc(signals, dynamics.t_ini, dynamics.horizon)
    if hankel.windows < steps * signals.n_drivers + dynamics.affine:
        return (
            f"The record is too short for a regularizer: it has {len(hankel.data)} samples, and t_ini + horizon = "
            f"{steps} needs at least {needed} in a row. Log more, shorten the horizon, or use regularizer=None."
        )
    reason = lack_of_excitation(hankel.factor[int(dynamics.affine) :, 1:], signals, steps)
    reason = reason or f"The records do not excite the plant over {steps} samples. Log at least {needed} in a row."
    return f"{reason} regularizer=None asks for less."
