"""The control problems that every contender is given. All data are simulated."""

from dataclasses import dataclass

import numpy as np
from plants import MIXER, Plant, plant, random_plant
from support import reference_fleet


@dataclass(frozen=True)
class Problem:
    """Ridge DeePC with a slack on the past outputs, and the closed loop to run it in."""

    plant: Plant
    noise: float
    y_ref: np.ndarray
    samples: int
    t_ini: int
    horizon: int
    Q: float
    R: float
    lambda_g: float
    lambda_y: float
    u_bounds: tuple | None = None
    y_max: float | None = None
    price: float = 100.0
    """Of exceeding y_max, per unit and step."""

    def record(self):
        return self.plant.record(self.samples, np.random.default_rng(0), self.noise)

    def loop(self):
        """A generator that yields (u_ini, y_ini, the present y, y_ref) and is sent each input."""
        rng, x, t_ini = np.random.default_rng(1), np.zeros(len(self.plant.A)), self.t_ini
        u, y = np.zeros((t_ini + len(self.y_ref), self.plant.B.shape[1])), np.zeros((t_ini, len(self.plant.C)))
        y = np.vstack([y, self.noise * rng.standard_normal(self.y_ref.shape)])
        for t, y_ref in enumerate(self.y_ref, t_ini):
            y[t] += self.plant.C @ x
            u[t] = yield u[t - t_ini : t], y[t - t_ini : t], y[t], y_ref
            x = self.plant.A @ x + self.plant.B @ u[t]


def paper():
    """The paper's plant and design. The peers need a slack, so it gets a stiff one."""
    model = reference_fleet().PAPER
    y_ref = np.repeat([[0.3], [0.0], [-0.3], [0.0]], 50, axis=0)
    return Problem(plant(model.A, model.B, model.C), 0.002, y_ref, 50, 3, 3, 1.0, 0.01, 0.139, 1e5)


def speed():
    fleet = reference_fleet()
    model = fleet.SPEED
    return Problem(plant(model.A, model.B, model.C), model.sensor_std, fleet.SPEED_REFERENCE, **fleet.SPEED_DESIGN)


def constrained():
    """References out of reach: an input bound or the soft output bound is active at every step."""
    y_ref = np.repeat([[1.0, 1.0], [-3.0, 1.0], [1.0, -3.0], [1.0, 1.0]], 50, axis=0)
    return Problem(MIXER, 0.002, y_ref, 400, 4, 30, 3.0, 0.01, 0.1, 1e3, (-1.0, 1.0), y_max=0.8)


def large():
    """10 inputs, 10 outputs, a horizon of 40."""
    rng = np.random.default_rng(2)
    y_ref = np.repeat(5 * rng.standard_normal((4, 10)), 50, axis=0)
    return Problem(random_plant(rng, 20, 10, 10), 0.02, y_ref, 1500, 4, 40, 1.0, 0.1, 10.0, 1e3, (-1.5, 1.5))


PROBLEMS = {"paper": paper, "SPEED": speed, "constrained": constrained, "large": large}
