"""Simulated plants and records for the tests, in plain NumPy, independent of the package."""

from dataclasses import dataclass

import numpy as np

import fedctrl as fc


@dataclass(frozen=True)
class Plant:
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray

    @property
    def system(self):
        return fc.System((self.A, self.B, self.C, self.D))

    def respond(self, u, x=None):
        """The outputs, and the state after them."""
        x, y = np.zeros(len(self.A)) if x is None else x, []
        for u_t in u:
            y.append(self.C @ x + self.D @ u_t)
            x = self.A @ x + self.B @ u_t
        return np.array(y), x

    def record(self, samples, rng, noise=0.0, u0=0.0, y0=0.0, u=None, **names):
        u = rng.uniform(-1, 1, (samples, self.B.shape[1])) if u is None else u
        y = self.respond(u)[0]
        return fc.Dataset(u + u0, y + y0 + noise * rng.standard_normal(y.shape), **names)

    def history(self, t_ini, rng, size=1.0):
        """(u_ini, y_ini, the state after them)."""
        u = size * rng.uniform(-1, 1, (t_ini, self.B.shape[1]))
        return u, *self.respond(u, size * rng.standard_normal(len(self.A)))

    def varied(self, spread, rng):
        rates = (np.eye(len(self.A)) - self.A) * (1 + spread * rng.standard_normal(self.A.shape))
        return Plant(
            np.eye(len(self.A)) - rates, self.B * (1 + spread * rng.standard_normal(self.B.shape)), self.C, self.D
        )

    def with_gain(self, gain):
        return Plant(self.A, self.B * gain, self.C, self.D * gain)


def plant(A, B, C, D=None):
    A, B, C = (np.atleast_2d(np.array(matrix, float)) for matrix in (A, B, C))
    return Plant(A, B, C, np.zeros((len(C), B.shape[1])) if D is None else np.atleast_2d(np.array(D, float)))


def random_plant(rng, n_x=3, n_u=2, n_y=2, feedthrough=False, radius=0.85):
    A = rng.standard_normal((n_x, n_x))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    D = feedthrough * rng.standard_normal((n_y, n_u))
    return Plant(A, rng.standard_normal((n_x, n_u)), rng.standard_normal((n_y, n_x)), D)


MIXER = plant([[0.9, 0.03, 0.04], [0.02, 0.88, 0.0], [0, 0, 0.8]], [[0.1, 0.01], [0.02, 0.12], [0, 0.1]], np.eye(2, 3))
"""Two coupled lags and a slower path from the second input."""


def fleet_records(rng, own=60, peers=12, spread=0.03, noise=0.005, base=MIXER):
    """The target plant, its record, and the peers' records."""
    target = base.varied(spread, rng)
    others = [base.varied(spread, rng).record(200, rng, noise, name=f"unit {i}") for i in range(peers)]
    return target, target.record(own, rng, noise), others


def prediction_error(predictor, true_plant, rng, noise=0.0):
    """The RMS error over the horizon, on fresh noiseless trajectories seen through `noise`."""
    errors = []
    for _ in range(40):
        u = rng.uniform(-1, 1, (30 + predictor.t_ini + predictor.horizon, true_plant.B.shape[1]))
        u, y, t = u[30:], true_plant.respond(u)[0][30:], predictor.t_ini
        errors.append(predictor.predict(u[:t], y[:t] + noise * rng.standard_normal(y[:t].shape), u[t:]) - y[t:])
    return float(np.sqrt(np.mean(np.square(errors))))


def hankel(w, depth):
    return np.array([w[i : i + depth].ravel() for i in range(len(w) - depth + 1)]).T


def close_loop(true_plant, ctrl, y_ref, steps, x=None, load=lambda t: 0.0, measure=lambda t, y: y):
    """(u, y) of a loop through `step`."""
    x, u, y = np.zeros(len(true_plant.A)) if x is None else x, [], []
    for t in range(steps):
        y.append(true_plant.C @ x)
        u.append(ctrl.step(measure(t, y[-1]), y_ref=y_ref(t) if callable(y_ref) else y_ref))
        x = true_plant.A @ x + true_plant.B @ (u[-1] + load(t))
    return np.array(u), np.array(y)
