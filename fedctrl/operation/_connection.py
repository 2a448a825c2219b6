"""The contract between the runner and a plant's I/O, the check that a connection keeps it, and a simulated plant."""

import inspect
import ipaddress
import logging
import math
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base import registry
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, FedctrlError, PluginError
from fedctrl.base.signals import Signals
from fedctrl.prediction import Model, ModelPredictor, Predictor, polynomials

HOOK = "fedctrl_connections"


class Tag(NamedTuple):
    """One value on the plant."""

    section: str
    """The table of the plant file that names it, such as ``"outputs"``, ``"inputs"`` or ``"handshake"``."""
    name: str
    """Its key in that table: a signal's name, or ``"auto"``, ``"alive"``, ``"heartbeat"`` or ``"healthy"``."""
    address: Any
    """Its value in that table, text or a dict, which only the connection understands."""

    @property
    def key(self) -> str:
        """What `read` and `write` call it, such as ``"outputs.T1"``."""
        return f"{self.section}.{self.name}"

    @property
    def is_written(self) -> bool:
        """Whether the runner may write it. All tags are read."""
        return self.section in ("inputs", "in_use") or self.key in ("handshake.heartbeat", "handshake.healthy")

    @property
    def is_flag(self) -> bool:
        """Whether it is a bit or a counter, rather than a quantity."""
        return self.section in ("handshake", "service", "in_use")


@dataclass(frozen=True)
class Site:
    """What a connection is told of the loop that it serves."""

    tags: tuple[Tag, ...]
    predictor: Predictor
    """The controller's predictor, which has the signals' names and the sample time."""
    folder: Path
    """The plant file's folder, where relative paths start."""
    timeout: float
    """The longest that one request may take, in seconds."""
    writes: bool = False
    """Whether the run may write to the plant."""

    def is_measured(self, tag: Tag) -> bool:
        """Whether a tag may come from an analogue card: it is a quantity, at an address that is not written."""
        return not tag.is_flag and not any(other.is_written and other.address == tag.address for other in self.tags)


class Connection(ABC):
    """Reads and writes a plant's tags. Subclass it, and offer it through the hook ``fedctrl_connections``.

    It is made as ``Kind(site, **settings)``, with the settings of the plant file's ``[connection]`` table, and must not
    touch the plant before :meth:`open`. It raises :class:`ArgumentError` for a setting or an address that cannot work.
    The runner takes any other exception for an outage: it calls :meth:`close`, and later :meth:`open` again.
    """

    speed: float = 1.0
    """The plant's seconds in one real second. Only a simulation sets another; with infinity, nothing waits."""

    def __init__(self, site: Site) -> None:
        self.site = site

    @property
    def is_simulation(self) -> bool:
        """Whether no real plant is moved, so that writing needs no heartbeat. By default, if `speed` is not 1."""
        return self.speed != 1

    @abstractmethod
    def open(self) -> None:
        """Connect."""

    @abstractmethod
    def read(self, time: float) -> Mapping[str, float]:
        """The present value of each of the site's tags, by its key. A bad or stale one is NaN, and a bit is 0 or 1.

        `time` is the plant's time since the run began, in seconds. Only a simulation needs it.
        """

    @abstractmethod
    def write(self, values: Mapping[str, float]) -> None:
        """Set the tags with these keys, and raise if the plant refuses one. A bit is set for an odd number."""

    @abstractmethod
    def close(self) -> None:
        """Disconnect. It may be called in any state, and does not raise."""

    def neighbours(self, key: str, value: float) -> tuple[float, float]:
        """The nearest values below and above `value` that the tag can hold; by default `value` itself, twice.

        The runner writes the one that keeps the bounds, so that rounding to an integer cannot break them.
        """
        return value, value

    def identity(self, tag: Tag) -> str | None:
        """Text that is the same in any plant file that means this tag, so that two runs cannot both write it.

        With None, the default, two tags are the same if their addresses and the connections' settings are.
        """
        return None


def make_connection(kind: str | Callable[..., Any], site: Site, settings: Mapping[str, Any]) -> Connection:
    """A connection of the kind that a plugin offers under this name, or of this class."""
    offers = registry.offers(HOOK)
    if isinstance(kind, str) and kind not in offers:
        raise PluginError(f"There is no connection {kind!r}. Choose from {sorted(offers)}, or install its plugin.")
    make: Callable[..., Any] = offers[kind].make if isinstance(kind, str) else kind
    signature = inspect.signature(make)
    try:
        signature.bind(site, **settings)
    except TypeError as error:
        known = list(signature.parameters)[1:]
        raise ArgumentError(f"[connection] does not suit {kind!r}: {error}. Its settings are {known}.") from None

    connection = make(site, **settings)
    if not isinstance(connection, Connection):
        raise PluginError(f"The connection {kind!r} must be a subclass of fedctrl.Connection.")
    return connection


# --- For connections to a PLC: its number types, and the checks of their settings


def neighbours_in(number_type: str, value: float) -> tuple[float, float]:
    """The nearest values below and above `value` that a NumPy type can hold. Past its range, both are its end."""
    if number_type == "float64":
        return value, value

    if number_type == "float32":
        largest = float(np.finfo(np.float32).max)
        value = min(max(value, -largest), largest)
        nearest = np.float32(value)
        below = nearest if float(nearest) <= value else np.nextafter(nearest, np.float32(-np.inf))
        above = nearest if float(nearest) >= value else np.nextafter(nearest, np.float32(np.inf))
        return float(below), float(above)

    lowest, highest = (0, 1) if number_type == "bool" else (np.iinfo(number_type).min, np.iinfo(number_type).max)
    value = min(max(value, lowest), highest)
    return float(math.floor(value)), float(math.ceil(value))


def converted(number_type: str, value: float) -> bool | int | float:
    """`value` as the Python number that is written to a tag of this type."""
    if number_type == "bool":
        return round(value) % 2 == 1
    return float(value) if number_type.startswith("float") else round(value)


def fault_codes_of(number_type: str) -> tuple[int, ...]:
    """The numbers by which an analogue card reports a broken wire or an overflow: its integer type's extremes."""
    if number_type not in ("int16", "uint16", "int32", "uint32"):
        return ()
    lowest, highest = np.iinfo(number_type).min, np.iinfo(number_type).max
    return (lowest, highest) if lowest else (highest,)


def is_loopback(host: str) -> bool:
    """Whether a host's name or address surely means this computer."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def server_name(host: str, port: int) -> str:
    """One spelling for a server, to tell whether two plant files mean the same."""
    return f"{'localhost' if is_loopback(host) else host.lower()}:{port}"


def require(library: str, kind: str) -> None:
    """Refuse to go on without an optional library. Its log lines, which repeat our events, stay off the console."""
    if find_spec(library) is None:
        raise PluginError(f"The connection {kind!r} needs {library}. Install it: pip install {library}")
    logger = logging.getLogger(library)
    if not logger.handlers:
        logger.addHandler(logging.NullHandler())


def text(value: Any, name: str) -> str:
    if not isinstance(value, str) or not value:
        raise ArgumentError(f"{name} must be text in quotes, not {value!r}.")
    return value


# --- A plant that needs no set-up


class Simulated(Connection):
    """Behaves as the controller's predictor says, from rest near its operating point. Addresses are the signals' names.

    `gain` multiplies the inputs' effect, `delay` adds samples of dead time, and `noise` multiplies the model's own.
    """

    def __init__(
        self, site: Site, speed: float = 1.0, gain: float = 1.0, delay: int = 0, noise: float = 1.0, seed: int = 0
    ) -> None:
        super().__init__(site)
        self.speed = check.positive(speed, "speed", infinite=True)
        self._gain = check.positive(gain, "gain", zero=True)
        self._random = check.generator(check.count(seed, "seed", 0))

        predictor = site.predictor
        model = predictor.model_at()
        self._signals = predictor.signals
        self._noise = check.positive(noise, "noise", zero=True) ** 2 * model.noise
        self._rest = _rest_near_operating_point(model)
        self._window = np.tile(self._rest, (predictor.t_ini + predictor.horizon, 1))
        self._samples_taken = 0
        self._inputs_in_transit = deque([self._rest[: self._signals.n_u]] * check.count(delay, "delay", 0, 10_000))

        self._values: dict[str, float] = dict(zip(self._signals.names, self._rest.tolist(), strict=True))
        self._addresses = {tag.key: tag.address for tag in site.tags}
        for tag in site.tags:
            if tag.is_flag and isinstance(tag.address, str):
                self._values.setdefault(tag.address, 1.0)
            elif tag.address not in self._signals.names:
                raise ArgumentError(
                    f"The simulated plant has no tag {tag.address!r}, for {tag.key}. "
                    f"Its tags are {list(self._signals.names)}; give set points as numbers."
                )

    @property
    def is_simulation(self) -> bool:
        return True

    def open(self) -> None:
        """There is nothing to connect to."""

    def close(self) -> None:
        """There is nothing to disconnect from."""

    def read(self, time: float) -> dict[str, float]:
        while self._samples_taken < round(time / self._signals.dt):
            self._advance()
        readings = {key: self._values[address] for key, address in self._addresses.items()}
        if "handshake.alive" in readings:
            readings["handshake.alive"] = float(self._samples_taken)
        return readings

    def write(self, values: Mapping[str, float]) -> None:
        for key, value in values.items():
            self._values[self._addresses[key]] = value

    def _advance(self) -> None:
        """Let the present inputs act for one sample time."""
        signals, predictor = self._signals, self.site.predictor
        inputs, outputs = slice(signals.n_u), slice(signals.n_drivers, None)
        now = predictor.t_ini  # the row of the window that holds the present sample

        self._inputs_in_transit.append(np.array([self._values[name] for name in signals.inputs]))
        deviation = self._inputs_in_transit.popleft() - self._rest[inputs]
        self._window[now:, inputs] = self._rest[inputs] + self._gain * deviation
        self._window[:-1] = self._window[1:]

        predicted = predictor.predict_windows(self._window[None])[0, 0]
        measured = predicted + self._random.multivariate_normal(np.zeros(signals.n_y), self._noise)
        self._window[now, outputs] = measured
        self._values.update(zip(signals.outputs, measured.tolist(), strict=True))
        self._samples_taken += 1


def _rest_near_operating_point(model: Model) -> Array:
    """The steady state (inputs, disturbances, outputs) that lies nearest to the model's operating point."""
    a, b = polynomials(model)
    drift_per_signal = np.hstack([b.sum(axis=0), a.sum(axis=0) - np.eye(model.signals.n_y)])
    drift_at_operating_point = model.coefficients[:, 0]
    scaled_shift = np.linalg.lstsq(drift_per_signal * model.scale, -drift_at_operating_point, rcond=None)[0]
    return model.operating_point + model.scale * scaled_shift


# --- The check of a connection

_INPUT, _OUTPUT = "inputs.u", "outputs.y"
_TIMEOUT, _PATIENCE = 2.0, 30.0  # seconds: for one request, and for a server to come back


def check_connection(
    kind: str | type[Connection],
    input_tag: Any = "u",
    output_tag: Any = "y",
    *,
    values: Sequence[float] = (12.34, 56.78),
    outage: Callable[[], AbstractContextManager[Any]] | None = None,
    **settings: Any,
) -> None:
    """Try a connection on a test server or a simulator. **It writes `values` to `input_tag`**: never use a live plant.

    The connection must read both tags, read back what it wrote, say truly what a tag can hold, refuse an address that
    makes no sense, and bear being closed and opened again.

    Parameters
    ----------
    kind, settings
        As in a plant file's ``[connection]`` table. `kind` may also be the class.
    input_tag, output_tag
        The addresses of a tag that it may write, and of one that holds a number.
    outage
        Makes a context in which the server is down. The connection must then fail, rather than give old values,
        and work again afterwards.
    """
    if not len(values):
        raise ArgumentError("values needs at least one number that may be written to input_tag.")
    # The site has one input and one output, and its plant is the lag y_t = 0.9 y_(t−1) + 0.1 u_(t−1).
    lag = Model(Signals(("u",), (), ("y",), 1.0), np.array([[0.0, 0.1, 0.9, 0.0]]), np.zeros(2), np.ones(2))

    def made_for(output_tag: Any) -> Connection:
        tags = Tag("inputs", "u", input_tag), Tag("outputs", "y", output_tag)
        return make_connection(kind, Site(tags, ModelPredictor(lag, horizon=2), Path.cwd(), _TIMEOUT), settings)

    @contextmanager
    def must(duty: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            name = kind if isinstance(kind, str) else kind.__name__
            raise PluginError(f"The connection {name!r} must {duty}, but: {str(error) or repr(error)}") from error

    with must("be made from its settings, and bear being closed before it is opened"):
        connection = made_for(output_tag)
        connection.close()
        _expect(connection.speed > 0, f"its speed is {connection.speed!r}")

    with closing(connection):
        with must("open, and read a number for every tag"):
            _open_and_read(connection)
        for value in values:
            with must("give the neighbours of a value in order, one on each side"):
                below, above = connection.neighbours(_INPUT, value)
                _expect(below <= value <= above, f"those of {value} are {below} and {above}")
            with must("read back exactly the neighbour that it wrote"):
                _write_and_read_back(connection, below)
                _write_and_read_back(connection, above)
        with must("bear being closed twice, and work when opened again"):
            connection.close()
            connection.close()
            _open_and_read(connection)
            _write_and_read_back(connection, below)

        if outage is not None:
            with outage():
                with must("raise, or read NaN, while the server is down"):
                    gave_a_number = _succeeds(lambda: _expect(math.isfinite(connection.read(0.0)[_OUTPUT]), ""))
                    _expect(not gave_a_number, "it gave an old value")
                with must("raise for a write while the server is down"):
                    _expect(
                        not _succeeds(lambda: connection.write({_INPUT: above})), "it returned as if it had written"
                    )
                with must("close without an error while the server is down"):
                    connection.close()
            with must("work again after an outage"):
                _open_and_read(connection, _PATIENCE)
                _write_and_read_back(connection, above)

    duty = "raise an ArgumentError for an address that makes no sense, when it is made or opened"
    with must(duty), suppress(FedctrlError), closing(made_for("no such tag")) as misdirected:
        misdirected.open()
        raise AssertionError("it took 'no such tag'")


def _open_and_read(connection: Connection, patience: float = 0.0) -> None:
    """Failures are borne for `patience` seconds."""
    deadline = time.monotonic() + patience
    while time.monotonic() < deadline:
        if _succeeds(lambda: _open_and_read(connection)):
            return
        connection.close()
        time.sleep(0.1)
    connection.open()
    found = connection.read(0.0)
    _expect(set(found) >= {_INPUT, _OUTPUT}, f"it gave the keys {list(found)}, not {[_INPUT, _OUTPUT]}")
    _expect(not isinstance(found[_OUTPUT], str) and math.isfinite(found[_OUTPUT]), f"it read {found[_OUTPUT]!r}")


def _write_and_read_back(connection: Connection, value: float) -> None:
    connection.write({_INPUT: value})
    for pause in (0.0, 0.05, 0.5):  # a device may take a scan to show it
        time.sleep(pause)
        found = connection.read(0.0)[_INPUT]
        if math.isclose(found, value, rel_tol=1e-9):
            return
    raise AssertionError(f"it wrote {value!r} and read {found!r}")


def _succeeds(attempt: Callable[[], object]) -> bool:
    try:
        attempt()
    except Exception:
        return False
    return True


def _expect(condition: bool, otherwise: str) -> None:
    if not condition:
        raise AssertionError(otherwise)
