"""A simulated plant: the source of simulated records, and what a controller is tried on."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from itertools import count
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, lapack, schur

from fedctrl.base import checks as check
from fedctrl.base.checks import MAX_VALUES, Array, Seed
from fedctrl.base.errors import ArgumentError, DataError
from fedctrl.base.linalg import norms
from fedctrl.base.signals import Described, Signals, default_names, described
from fedctrl.data._dataset import Dataset, dataset_of

S = TypeVar("S", bound="System")
Matrices = tuple[Array, Array, Array, Array]

_BAND_VALUES = 50_000  # of the stretch of a simulation that is solved at once
_STALLED_STEPS, _STALLED_SHARE = 5_000, 1e-3  # an integration has stalled if so many steps cover less of a sample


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
        dt = None if dt is None else check.positive(dt, "dt")
        matrices: Matrices | None
        if isinstance(model, tuple | list):
            matrices, dt = _checked_matrices(model), dt or 1.0
            labels, outputs = default_names("u", matrices[3].shape[1]), default_names("y", len(matrices[3]))
        else:
            dt = _sample_time(model, dt)
            matrices, labels, outputs = _sampled(model, dt), tuple(model.input_labels), tuple(model.output_labels)

        measured = []
        for which in [disturbances] if isinstance(disturbances, str | int) else disturbances:
            if which not in labels and which not in range(len(labels)):
                raise ArgumentError(f"The model has no input {which!r} to be a disturbance. Choose from {labels}.")
            measured.append(labels.index(which) if isinstance(which, str) else which)
        free = [i for i in range(len(labels)) if i not in measured]
        if not free:
            raise ArgumentError("The model needs at least one input that is not a disturbance.")
        inputs, loads = tuple(labels[i] for i in free), tuple(labels[i] for i in measured)
        if labels == default_names("u", len(labels)):
            inputs, loads = default_names("u", len(free)), default_names("d", len(measured))
        Described.__init__(self, Signals(inputs, loads, outputs, dt), name)

        # A linear plant is kept as plain matrices: unlike a StateSpace, they can always be sent to a worker.
        self._nonlinear, self._model_order = None if matrices else model, np.argsort(free + measured)
        if matrices:
            A, B, C, D = matrices
            self._matrices = _frozen(A, B[:, free + measured], C, D[:, free + measured])

    @property
    def n_x(self) -> int:
        """Number of states."""
        return len(self._matrices[0]) if self._nonlinear is None else self._nonlinear.nstates

    @property
    def matrices(self) -> Matrices:
        """The sampled (A, B, C, D). The columns of B and D are the inputs, then the disturbances."""
        if self._nonlinear is not None:
            raise ArgumentError("This needs a linear plant. Linearise the model first, with control.linearize.")
        return self._matrices

    def __repr__(self) -> str:
        return described(self, f"{self.n_x} states")

    def advance(self, t: float, x: Array, u: Array) -> Array:
        """The state one sample after time `t`. `u` holds the inputs and then the disturbances.

        Experiments, simulations and :meth:`to_iosystem` all go through this method and :meth:`output`,
        so a subclass can add a dead band or a saturation here.
        """
        if (model := self._nonlinear) is None:
            A, B, _, _ = self.matrices
            return A.dot(x) + B.dot(u)
        held = u[self._model_order]
        if model.dt != 0:
            return np.ravel(model.dynamics(t, x, held))
        return _integrated(lambda time, state: model.dynamics(time, state, held), t, t + self.dt, x)

    def output(self, t: float, x: Array, u: Array) -> Array:
        """The outputs at time `t`, without noise. `u` holds the inputs and then the disturbances."""
        if self._nonlinear is not None:
            return np.ravel(self._nonlinear.output(t, x, u[self._model_order]))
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
        u = check.shaped(u, "u", len(u), self.signals.n_u)
        drivers = np.hstack([u, disturbance_schedule(self.signals, d, len(u))])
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
        return dataset_of([np.hstack([drivers, y])], self.signals, self.name)

    def perturbed(self: S, A: ArrayLike = 0.0, B: ArrayLike = 0.0, C: ArrayLike = 0.0, D: ArrayLike = 0.0) -> S:
        """A copy with these added to its sampled matrices."""
        changed = []
        for label, matrix, change in zip("ABCD", self.matrices, (A, B, C, D), strict=True):
            change = check.finite(check.numbers(change, label), label)
            if change.shape not in ((), matrix.shape):
                raise ArgumentError(f"The change to {label} must have shape {matrix.shape}, not {change.shape}.")
            changed.append(matrix + change)
        other = copy.copy(self)
        other._matrices = _frozen(*changed)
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
        if self._follows_its_matrices():
            return control.ss(*self.matrices, **labels)
        advance, output = lambda t, x, u, _: self.advance(t, x, u), lambda t, x, u, _: self.output(t, x, u)
        return control.nlsys(advance, output, states=self.n_x, **labels)

    def _follows_its_matrices(self) -> bool:
        """Whether it is linear, and no subclass has changed its equations."""
        return self._nonlinear is None and (type(self).advance, type(self).output) == (System.advance, System.output)

    def _respond(self, x: Array, drivers: Array) -> Array:
        """The outputs, without noise, from the state `x`."""
        if self._follows_its_matrices():
            return _linear_response(self.matrices, x, drivers)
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


def _frozen(*matrices: Array) -> Matrices:
    A, B, C, D = (check.frozen(np.array(matrix, float)) for matrix in matrices)
    return A, B, C, D


def _linear_response(matrices: Matrices, x: Array, u: Array) -> Array:
    """x_(t+1) − A x_t = B u_t is a banded triangular system: LAPACK's substitution is that very recursion."""
    A, B, C, D = matrices
    n, states = len(A), np.vstack([x, u[:-1] @ B.T])
    if n:
        index, band, steps = np.arange(n), np.zeros((n, 2 * n)), min(len(u), 2 + _BAND_VALUES // n**2)
        band[index, n + index[:, None] - index] = -A
        band = np.tile(band, (steps, 1)).T
        for start in range(0, len(u) - 1, max(steps - 1, 1)):
            part = states[start : start + steps].reshape(-1, 1)
            part[:] = lapack.dtbtrs(band[:, : len(part)], part, uplo="L", diag="U")[0]
    return states @ C.T + u @ D.T


def _integrated(rate: Callable[[float, Array], Array], start: float, end: float, x: Array) -> Array:
    """The state at `end`, for dx/dt = rate(t, x).

    LSODA is stepped by hand. Left alone, it reports success with NaN where the plant leaves its domain, and never
    returns where the plant blows up or chatters.
    """
    from scipy.integrate import LSODA

    checkpoint = start
    with np.errstate(all="ignore"):
        solver = LSODA(rate, start, x, end, rtol=1e-9, atol=1e-12)
        for steps in count(1):
            time, state = solver.t, solver.y
            message = solver.step()
            fault = f"LSODA gave up ({message})" if solver.status == "failed" else None
            if not np.isfinite(solver.y).all():
                fault = "it blows up, or leaves the domain of its equations"
            if steps % _STALLED_STEPS == 0:
                if solver.t - checkpoint < _STALLED_SHARE * (end - start):
                    fault = "it blows up, or switches back and forth without end"
                checkpoint = solver.t
            if fault or solver.status == "finished":
                break
    if fault:
        raise DataError(
            f"The plant could not be integrated past t={time:g}, where its state is {state}: {fault}. "
            "Check the model there, or use smaller inputs."
        )
    return solver.y


# --- From python-control's models. All of that library's quirks as a source of plants are here.


def _sample_time(model: Any, dt: float | None) -> float:
    import control

    kinds = control.TransferFunction | control.NonlinearIOSystem
    check.instance(model, kinds, "A System needs a python-control model or the matrices (A, B, C, D)")
    if None in (model.ninputs, model.noutputs):
        raise ArgumentError("The model does not say how many signals it has. Give it inputs= and outputs=.")
    if model.dt is None and (model.nstates or (hasattr(model, "poles") and len(model.poles()))):
        raise ArgumentError("The model's dt is None, so it could be continuous or discrete. Give it dt=0 or a period.")
    if model.dt is None or model.dt is True:  # discrete, with no period stated
        return dt or 1.0
    if model.dt == 0:
        if dt is None:
            raise ArgumentError("A continuous model needs a sample time: System(model, dt=0.1).")
        return dt
    if dt is not None and not math.isclose(dt, model.dt):
        raise ArgumentError(f"The model is discrete with dt={model.dt:g}, but dt={dt:g} was asked for. Leave dt out.")
    return float(model.dt)


def _sampled(model: Any, dt: float) -> Matrices | None:
    """With the input held between samples. None for a nonlinear model."""
    import control

    if not isinstance(model, control.LTI):
        return None
    matrices = _checked_matrices(control.ssdata(model) if isinstance(model, control.StateSpace) else _realise(model))
    return control.ssdata(control.ss(*matrices, 0).sample(dt)) if model.dt == 0 and len(matrices[0]) else matrices


def _checked_matrices(matrices: Any) -> Matrices:
    if len(matrices) != 4:
        raise ArgumentError(f"Expected the four matrices (A, B, C, D), not {len(matrices)}.")
    A, B, C, D = (np.atleast_2d(check.finite(check.numbers(m, n), n)) for m, n in zip(matrices, "ABCD", strict=True))
    if not D.any() and len(A):
        D = np.zeros((len(C), B.shape[1]))
    n, (n_y, n_u) = len(A), D.shape
    if n and (A.shape, B.shape, C.shape) != ((n, n), (n, n_u), (n_y, n)):
        raise ArgumentError(f"The shapes of A, B, C, D do not fit: {A.shape}, {B.shape}, {C.shape}, {D.shape}.")
    return A, B.reshape(n, n_u), C.reshape(n_y, n), D


def _realise(model: Any) -> Matrices:
    """A realisation entry by entry, since python-control needs slycot for a MIMO one. It need not be minimal."""
    import control

    entries = list(np.ndindex(model.noutputs, model.ninputs))
    try:
        parts = [control.ss(control.tf(model.num[i][j], model.den[i][j])) for i, j in entries]
    except ValueError as error:
        raise ArgumentError(f"The transfer function has no state-space form ({error}). Make it proper.") from error
    to_output = np.eye(model.noutputs)[:, [i for i, _ in entries]]
    from_input = np.eye(model.ninputs)[[j for _, j in entries]]
    A, B, C, D = (block_diag(*(getattr(part, name) for part in parts)) for name in "ABCD")
    return A, B @ from_input, to_output @ C, to_output @ D @ from_input


# --- Input signals for experiments. Each is samples × signals, with the signals independent of each other.


def white_noise(samples: int, signals: int = 1, amplitude: ArrayLike = 1.0, *, rng: Seed = None) -> Array:
    """Gaussian white noise, samples × signals, with standard deviation `amplitude`."""
    return _amplitudes(samples, signals, amplitude) * check.generator(rng).standard_normal((samples, signals))


def prbs(samples: int, signals: int = 1, amplitude: ArrayLike = 1.0, *, hold: int = 1, rng: Seed = None) -> Array:
    """A maximum-length binary sequence of ±`amplitude`, samples × signals, each value held for `hold` samples.

    The signals are far-apart stretches of one sequence, which keeps them uncorrelated at every useful lag.
    """
    from scipy.signal import max_len_seq

    size = _amplitudes(samples, signals, amplitude)
    values = math.ceil(samples / check.count(hold, "hold"))
    bits = max((values * int(signals)).bit_length(), 3)
    state = check.generator(rng).integers(2, size=bits)
    state[0] |= not state.any()
    sequence = max_len_seq(bits, state, values * signals)[0].reshape(signals, values).T
    return size * (2.0 * sequence[np.arange(samples) // hold] - 1)


def multisine(
    samples: int, signals: int = 1, amplitude: ArrayLike = 1.0, *, band: tuple[float, float] = (0, 1), rng: Seed = None
) -> Array:
    """One period of a sum of sines with random phases, samples × signals, whose peak is `amplitude`.

    `band` is the range of frequencies as fractions of the Nyquist frequency. The signals take its lines in turn.
    """
    size = _amplitudes(samples, signals, amplitude)
    low, high = check.per_signal(band, "band", 2)
    lines = np.arange(1, (samples + 1) // 2)
    lines = lines[(low <= 2 * lines / samples) & (2 * lines / samples <= high)]
    if len(lines) < signals:
        raise ArgumentError(f"band={band} holds {len(lines)} lines for {signals} signals. Widen it, or add samples.")
    spectrum = np.zeros((samples // 2 + 1, signals), complex)
    spectrum[lines, np.arange(len(lines)) % signals] = np.exp(2j * np.pi * check.generator(rng).random(len(lines)))
    waves = np.fft.irfft(spectrum, samples, axis=0)
    return size * waves / np.abs(waves).max(axis=0)


def _amplitudes(samples: int, signals: int, amplitude: ArrayLike) -> Array:
    check.count(samples, "samples", most=MAX_VALUES // check.count(signals, "signals"))
    return check.per_signal(amplitude, "amplitude", signals)
