"""A simulated plant: the source of simulated records, and what a controller is tried on."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base.checks import Array, Seed
from fedctrl.base.errors import ArgumentError, DataError
from fedctrl.base.linalg import norms
from fedctrl.base.results import html_card
from fedctrl.base.signals import Described, Signals, default_names, described
from fedctrl.data._dataset import Dataset
from fedctrl.data._dynamics import Dynamics, Linear, sample

S = TypeVar("S", bound="System")


class System(Described):
    """A sampled plant, ``x⁺ = A x + B (u, d)`` and ``y = C x + D (u, d)``, or a nonlinear one.

    Parameters
    ----------
    model
        A python-control ``StateSpace``, ``TransferFunction`` or ``nlsys``, or the matrices ``(A, B, C, D)``
        of a discrete plant. A continuous model is sampled with its input held between samples.
    dt : float, optional
        Sample time; a continuous model needs it.
    name : str, optional
        Passed on to its records.
    disturbances : list of str or int, optional
        Which of the model's inputs are measured disturbances.
    """

    def __init__(
        self, model: Any, dt: float | None = None, *, name: str | None = None, disturbances: Sequence[str | int] = ()
    ) -> None:
        dynamics, dt, labels, outputs = sample(model, None if dt is None else check.positive(dt, "dt"))
        measured = []
        for which in [disturbances] if isinstance(disturbances, str | int) else disturbances:
            if which not in labels and which not in range(len(labels)):
                raise ArgumentError(f"The model has no input {which!r} to be a disturbance. Choose from {labels}.")
            measured.append(labels.index(which) if isinstance(which, str) else which)
        free = [i for i in range(len(labels)) if i not in measured]
        if not free:
            raise ArgumentError("The model needs at least one input that is not a disturbance.")
        inputs, loads = tuple(labels[i] for i in free), tuple(labels[i] for i in measured)
        if labels == list(default_names("u", len(labels))):
            inputs, loads = default_names("u", len(free)), default_names("d", len(measured))
        self._dynamics: Dynamics = dynamics.reordered(free + measured)
        Described.__init__(self, Signals(inputs, loads, tuple(outputs), dt), name)

    @property
    def n_x(self) -> int:
        """Number of states."""
        return self._dynamics.n_x

    @property
    def matrices(self) -> tuple[Array, Array, Array, Array]:
        """The sampled (A, B, C, D). The columns of B and D are the inputs, then the disturbances."""
        if not isinstance(self._dynamics, Linear):
            raise ArgumentError("This needs a linear plant. Linearise the model first, with control.linearize.")
        return self._dynamics.A, self._dynamics.B, self._dynamics.C, self._dynamics.D

    def __repr__(self) -> str:
        return described(self, f"{self.n_x} states")

    def _repr_html_(self) -> str:
        signals = {"inputs": self.inputs, "disturbances": self.disturbances, "outputs": self.outputs}
        kind = "linear" if isinstance(self._dynamics, Linear) else "nonlinear"
        title = f"{type(self).__name__} {self.name or ''}".strip()
        return html_card(title, facts=signals | {"dt": self.dt, "states": self.n_x, "model": kind})

    def advance(self, t: float, x: Array, u: Array) -> Array:
        """The state one sample after time `t`. `u` holds the inputs and then the disturbances.

        Experiments, simulations and :meth:`to_iosystem` all go through this method and :meth:`output`,
        so a subclass can add a dead band or a saturation here.
        """
        if not isinstance(self._dynamics, Linear):
            return self._dynamics.advance(t, x, u)
        A, B, _, _ = self.matrices
        return A.dot(x) + B.dot(u)

    def output(self, t: float, x: Array, u: Array) -> Array:
        """The outputs at time `t`, without noise. `u` holds the inputs and then the disturbances."""
        if not isinstance(self._dynamics, Linear):
            return self._dynamics.output(t, x, u)
        _, _, C, D = self.matrices
        return C.dot(x) + D.dot(u)

    def experiment(
        self,
        u: ArrayLike,
        x0: ArrayLike | None = None,
        snr_db: float | None = None,
        noise_std: ArrayLike | None = None,
        rng: Seed = None,
        *,
        d: ArrayLike | None = None,
    ) -> Dataset:
        """Apply `u` and `d` (time × signals) from the state `x0`, and record the outputs.

        White noise is added to the outputs with the standard deviation `noise_std` (a scalar, or one per output),
        or `snr_db` decibels below each output's mean square.
        """
        if snr_db is not None and noise_std is not None:
            raise ArgumentError("Give the noise as snr_db or as noise_std, not both.")
        u = check.record(u, "u")
        drivers = np.hstack(
            [check.window(u, "u", len(u), self.signals.n_u), disturbance_schedule(self.signals, d, len(u))]
        )
        if not len(u):
            raise DataError("u is empty. An experiment needs at least one sample.")
        with np.errstate(over="ignore", invalid="ignore"):
            y = self._respond(initial_state(self, x0), drivers)
        if not np.isfinite(y).all():
            raise DataError("The plant's output overflowed: it is unstable. Log it in closed loop, with dither.")
        if snr_db is not None:
            snr = check.per_signal(snr_db, "snr_db", self.signals.n_y)
            noise_std = norms(y) / np.sqrt(len(y)) * 10 ** (-snr / 20)
        y = y + sensor_noise(self.signals, noise_std, len(y), rng)
        return Dataset._of([np.hstack([drivers, y])], self.signals, self.name)

    def perturbed(self: S, A: ArrayLike = 0.0, B: ArrayLike = 0.0, C: ArrayLike = 0.0, D: ArrayLike = 0.0) -> S:
        """A copy with these added to its sampled matrices."""
        changed = []
        for label, matrix, change in zip("ABCD", self.matrices, (A, B, C, D), strict=True):
            change = check.finite(check.numbers(change, label), label)
            if change.shape not in ((), matrix.shape):
                raise ArgumentError(f"The change to {label} must have shape {matrix.shape}, not {change.shape}.")
            changed.append(matrix + change)
        other = copy.copy(self)
        other._dynamics = Linear(*changed)
        return other

    def fleet(self: S, units: int, spread: float = 0.05, *, rng: Seed = None) -> list[S]:
        """Perturbed copies, named "unit 1" and up.

        In each, every mode's decay rate and frequency, and every entry of B, is off by a random fraction with the
        standard deviation `spread`. So stable modes stay stable, and integrators stay integrators.
        """
        A, B, _, _ = self.matrices
        spread, random = check.positive(spread, "spread", zero=True), check.generator(rng)
        copies = []
        for number in range(1, check.count(units, "units") + 1):
            unit = self.perturbed(_retuned(A, spread, random) - A, B * spread * random.standard_normal(B.shape))
            Described.__init__(unit, unit.signals, f"unit {number}")
            copies.append(unit)
        return copies

    def to_iosystem(self) -> Any:
        """The sampled plant as a discrete python-control block."""
        import control

        labels = {"inputs": list(self.inputs + self.disturbances), "outputs": list(self.outputs), "dt": self.dt}
        if isinstance(self._dynamics, Linear) and self._follows_its_matrices():
            return control.ss(*self.matrices, **labels)
        return control.nlsys(
            lambda t, x, u, _: self.advance(t, x, u),
            lambda t, x, u, _: self.output(t, x, u),
            states=self.n_x,
            **labels,
        )

    def _follows_its_matrices(self) -> bool:
        """Whether a subclass's `advance` and `output` are the state equations, for small and large signals."""
        A, B, C, D = self.matrices
        random = np.random.default_rng(0)
        for size in (1e-3, -1.0, 1.0, 1e6):
            x, u = np.split(size * random.random(sum(B.shape)), [len(A)])
            t = abs(size) * self.dt
            found = np.append(self.advance(t, x, u), self.output(t, x, u))
            if not np.allclose(found, np.append(A @ x + B @ u, C @ x + D @ u), rtol=1e-9, atol=0.0):
                return False
        return True

    def _respond(self, x: Array, drivers: Array) -> Array:
        """The outputs, without noise, from the state `x`."""
        if type(self) is System and isinstance(self._dynamics, Linear):
            return self._dynamics.respond(x, drivers)  # the whole recursion at once
        y = []
        for k, u in enumerate(drivers):
            y.append(self.output(k * self.dt, x, u))
            x = self.advance(k * self.dt, x, u)
        return np.array(y)


def initial_state(plant: System, x0: ArrayLike | None) -> Array:
    """The user's first state, checked; by default 0."""
    return check.per_signal(0.0 if x0 is None else np.ravel(x0), "x0", plant.n_x)


def disturbance_schedule(signals: Signals, d: ArrayLike | None, steps: int) -> Array:
    """The user's measured disturbances as steps × disturbances; by default 0."""
    if d is not None and not signals.n_d:
        raise ArgumentError("d was given, but the plant has none. Name them: System(model, disturbances=[...]).")
    return check.finite(check.schedule(0.0 if d is None else d, "d", steps, signals.n_d), "d")


def sensor_noise(signals: Signals, noise_std: ArrayLike | None, steps: int, rng: Seed) -> Array:
    """White noise, steps × outputs."""
    if noise_std is None:
        return np.zeros((steps, signals.n_y))
    std = check.per_signal(check.deviations(noise_std), "noise_std", signals.n_y)
    return std * check.generator(rng).standard_normal((steps, len(std)))


def _retuned(A: Array, spread: float, random: np.random.Generator) -> Array:
    """A with its poles moved, block by block of its real Schur form, which exists for repeated poles too."""
    from scipy.linalg import schur

    T, basis = schur(A) if len(A) else (A, A)
    i = 0
    while i < len(T):
        rate, frequency = np.exp(spread * random.standard_normal(2))
        if i + 1 < len(T) and T[i + 1, i]:
            block = T[i : i + 2, i : i + 2]
            pole = np.linalg.eigvals(block)[0]
            moved = abs(pole) ** rate * np.exp(1j * np.angle(pole) * frequency)
            block[:] = moved.real * np.eye(2) + moved.imag / pole.imag * (block - pole.real * np.eye(2))
            i += 2
        else:
            T[i, i] = np.sign(T[i, i]) * abs(T[i, i]) ** rate
            i += 1
    return basis @ T @ basis.T
