"""How units' step responses compare: which are alike, where each lies on a plane, and how one differs, in words.

A unit's responses are time × outputs × drivers, with each signal in the fleet's typical size. A fleet's have the units
as a first axis. A path is the response of one output to one driver.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.signals import Signals
from fedctrl.identification import step_responses
from fedctrl.prediction import Model

_LONGEST_LOOK = 12  # horizons, within which the responses may settle
_LOOK_AT_A_RAMP = 2  # horizons, if they do not
_RUNAWAY = 1e6  # typical sizes, at which an unstable response is cut off
_SETTLED, _RISEN = 0.05, 0.65
_ABSENT = 0.05  # of the largest typical response

_CORE = 0.4  # of the fleet: under a half, so that a fleet of two kinds still has a core of one kind
_CANDIDATES = 100  # for the centre of the core
_RADIUS = 4.5  # times that of the core
_LEAST_RADIUS, _MOST_RADIUS = 0.15, 0.5  # however uniform or mixed the fleet is
_PATH_RADIUS = 7.0  # times that of the core: more than `_RADIUS`, since there are many paths on which to stand out
_LEAST_PATH_RADIUS = 0.4
_DRAWS = 20
_SURE = 2.0  # times the uncertainty of a unit's responses: how far it must lie from the typical unit to count as odd


class Responses:
    """A fleet's step responses, and those that are `typical` of its main group.

    They are compared only until they settle, since a long steady state would hide the transient.
    """

    def __init__(self, models: Sequence[Model], horizon: int) -> None:
        self.signals, self.scale = models[0].signals, np.median([model.scale for model in models], axis=0)
        horizon = max(horizon, 10)
        self._whole = _step_responses(models, self.scale, _LONGEST_LOOK * horizon)
        settling = _settling_steps(_main_group(self._whole)[0])
        if settling is None:
            self._whole = self._whole[:, : _LOOK_AT_A_RAMP * horizon]
        self._compared = self._whole[:, : max(settling, 5)] if settling else self._whole

        self.typical, self.radius = _main_group(self._compared)
        self.distances = _distances(self._compared, self.typical, self.typical)
        self._whole_typical = np.median(self._whole[self.distances <= self.radius], axis=0)
        self._on_paths = _path_distances(self._compared, self.typical, self.typical)
        # A path that the logs hardly show scatters so widely that no unit can be odd on it.
        self._path_radius = np.maximum(_PATH_RADIUS * np.quantile(self._on_paths, _CORE, axis=0), _LEAST_PATH_RADIUS)

    def suspects(self) -> Array:
        """The units that lie outside the fleet's scatter, on all paths together or on one."""
        return np.flatnonzero((self.distances > self.radius) | (self._on_paths > self._path_radius).any(axis=(1, 2)))

    def differences(self, model: Model) -> list[str]:
        """From the typical unit, in words, if the fleet's scatter and the model's uncertainty do not explain them."""
        [whole], typical = _step_responses([model], self.scale, self._whole.shape[1]), self.typical
        own, drawn = whole[: len(typical)], _step_responses(model.draw(_DRAWS, rng=0), self.scale, len(typical))
        doubt = np.median(_distances(drawn, own, typical))
        doubt_on_paths = np.median(_path_distances(drawn, own, typical), axis=0)
        is_far = _distances(own, typical, typical) > max(self.radius, _SURE * doubt)
        odd_paths = _path_distances(own, typical, typical) > np.maximum(self._path_radius, _SURE * doubt_on_paths)
        if not is_far and not odd_paths.any():
            return []
        return _in_words(whole, self._whole_typical, odd_paths, self.radius, self.signals)

    def groups(self, outsiders: Array) -> Array:
        """0 for the main group. The `outsiders` that are like each other share a number, the larger groups first."""
        groups = []
        while len(outsiders):
            left = self._compared[outsiders]
            near_the_first = _distances(left, left[0], left[0]) <= self.radius
            centre = np.median(left[near_the_first], axis=0)
            belongs = near_the_first | (_distances(left, centre, centre) <= self.radius)
            groups.append(outsiders[belongs])
            outsiders = outsiders[~belongs]

        numbers = np.zeros(len(self.distances), int)
        for number, members in enumerate(sorted(groups, key=len, reverse=True), 1):
            numbers[members] = number
        return numbers

    def positions(self) -> Array:
        """units × 2. A unit lies at its true distance from the typical one, in the direction of its difference.

        The plane is that of the two main ways in which the units differ. The differences count by their square roots,
        so that one wild unit does not choose the plane alone.
        """
        differences = (self._compared - self.typical).reshape(len(self.distances), -1)
        tempered = differences / np.sqrt(self.distances + 1e-300)[:, None]
        axes = np.linalg.svd(tempered, full_matrices=False)[2][:2]
        axes *= np.where(axes @ self.typical.ravel() < 0, -1, 1)[:, None]  # a higher gain lies to the right, or above
        along, across = axes @ differences.T
        angle = np.arctan2(across, along)
        return self.distances[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])

    def shown(self) -> Array:
        """To steps of 1 in the user's units, for twice as long as they are compared."""
        driver_scale, output_scale = np.split(self.scale, [self.signals.n_drivers])
        return self._whole[:, : 2 * len(self.typical)] * output_scale[:, None] / driver_scale


def _step_responses(models: Sequence[Model], scale: Array, steps: int) -> Array:
    """To a step of each driver by its size in `scale`, with each output in its own size."""
    signals = models[0].signals
    driver_scale, output_scale = np.split(scale, [signals.n_drivers])
    with np.errstate(all="ignore"):
        by_driver = np.array([step_responses(one.coefficients, signals.width, one.order, steps) for one in models])
        responses = by_driver.transpose(0, 2, 3, 1) * driver_scale / output_scale[:, None]
    return np.nan_to_num(responses).clip(-_RUNAWAY, _RUNAWAY)


def _settling_steps(response: Array) -> int | None:
    """After how many samples one unit's responses stay near their last values. None if that is late in the array."""
    distance = np.abs(response - response[-1]).max(axis=(1, 2))
    unsettled = np.flatnonzero(distance > _SETTLED * np.abs(response).max())
    steps = 1 + int(unsettled.max(initial=0))
    return steps if steps < 0.75 * len(response) else None


def _distances(responses: Array, other: Array, typical: Array) -> Array:
    """The root-mean-square difference of each unit's responses from `other`, over the size of the `typical` ones."""
    squares = np.sum((responses - other) ** 2, axis=(-3, -2, -1))
    return np.sqrt(squares / max(np.sum(typical**2), 1e-300))


def _path_distances(responses: Array, other: Array, typical: Array) -> Array:
    """units × outputs × drivers: each path's difference from that of `other`, over the mean size of the two.

    So half the gain is as far off as twice the gain, and no response at all is at the greatest distance, 2. It is taken
    while the `typical` path rises, which is what a log shows best, and where a dead time tells.
    """
    height = np.abs(typical)
    rise = np.maximum(np.argmax(height >= _RISEN * height.max(axis=0), axis=0) + 1, 5)
    is_rising = np.arange(len(typical))[:, None, None] < rise

    def size(paths: Array) -> Array:
        return np.sqrt(np.sum(is_rising * paths**2, axis=-3) / rise)

    return size(responses - other) / np.maximum((size(responses) + size(other)) / 2, _ABSENT * height.max() + 1e-300)


def _main_group(responses: Array) -> tuple[Array, float]:
    """The median of its members' responses, and the distance from that within which a unit belongs to it.

    The core is the tightest set of two fifths of the units. The main group reaches a few times as far.
    """
    size = np.median(np.abs(responses), axis=0)
    sample = responses[:: 1 + len(responses) // _CANDIDATES]
    between = np.array([_distances(sample, one, size) for one in sample])
    core_size = math.ceil(_CORE * len(sample))
    centre = np.sort(between, axis=1)[:, core_size - 1].argmin()
    members = sample[np.argsort(between[centre])[:core_size]]

    for _ in range(2):  # from the core's centre, and then from the whole group's
        typical = np.median(members, axis=0)
        distance = _distances(responses, typical, typical)
        radius = float(np.clip(_RADIUS * np.quantile(distance, _CORE), _LEAST_RADIUS, _MOST_RADIUS))
        radius = max(radius, distance.min())  # even units that all differ leave the group one member
        members = responses[distance <= radius]
    return typical, radius


# --- A difference in an engineer's words

_MOST_PATHS = 3
_NOTABLE_PATH = 0.25  # of the squared difference of the path that differs most
_DEAD = 0.15  # of the usual response: a fit under feedback leaves a dead path about this much
_NOTABLE_RATIO = 1.15
_RINGING = 0.2  # a difference in overshoot
_RUNS_AWAY = 100.0


def _in_words(response: Array, typical: Array, odd_paths: Array, radius: float, signals: Signals) -> list[str]:
    """A swap of two signals, if that explains the difference; or else the `odd_paths`, or those that differ most."""
    if np.abs(response).max() > _RUNS_AWAY * np.abs(typical).max():
        return ["Its model runs away, or answers a hundred times too strongly."]
    swaps = [names for names, swapped in _swaps(response, signals) if _distances(swapped, typical, typical) <= radius]
    if swaps:
        return [", or else ".join(swaps) + (", " if len(swaps) > 1 else " ") + "seem to be swapped."]

    squares = np.sum((response - typical) ** 2, axis=0)
    if odd_paths.any():
        squares = squares * odd_paths
    worst_first = np.argsort(squares, axis=None)[::-1][:_MOST_PATHS]
    sentences = []
    for output, driver in zip(*np.unravel_index(worst_first, squares.shape), strict=True):
        if squares[output, driver] >= _NOTABLE_PATH * squares.max():
            path = response[:, output, driver], typical[:, output, driver]
            difference = _difference(*path, _ABSENT * np.abs(typical).max(), signals.dt)
            sentences.append(f"{signals.names[driver]} → {signals.outputs[output]}: {difference}.")
    return sentences


def _swaps(response: Array, signals: Signals) -> Iterator[tuple[str, Array]]:
    for axis, names in ((2, signals.inputs), (1, signals.outputs)):
        for first, second in combinations(range(len(names)), 2):
            order = np.arange(response.shape[axis])
            order[[first, second]] = second, first
            yield f"{names[first]} and {names[second]}", response.take(order, axis)


def _difference(own: Array, usual: Array, negligible: float, dt: float) -> str:
    """Of the response of one output to one driver."""
    if np.abs(own).max() < max(negligible, _DEAD * np.abs(usual).max()):
        return "there is hardly any response"
    if np.abs(usual).max() < negligible:
        return "there is a response, which the others lack"
    if min(abs(own[-1]), abs(usual[-1])) < negligible:  # one of them dies away, so that they have no gains to compare
        return f"the response peaks at {np.abs(own).max() / np.abs(usual).max():.2g} times the usual height"

    traits, gain = [], own[-1] / usual[-1]
    if gain < 0:
        traits.append("the sign is reversed")
    if _is_notable(abs(gain)):
        traits.append(f"the gain is {abs(gain):.2g} times the usual")

    own, usual = own / own[-1], usual / usual[-1]
    (wait, rise), (usual_wait, usual_rise) = _wait_and_rise(own), _wait_and_rise(usual)
    if _is_notable(rise / usual_rise):
        traits.append(f"it rises in {rise / usual_rise:.2g} times the usual time")
    if abs(wait - usual_wait * rise / usual_rise) >= 2 and abs(wait - usual_wait) >= 2:  # not just a slower plant
        traits.append(f"it starts after a time of {wait * dt:.3g}, against {usual_wait * dt:.3g}")
    if abs(own.max() - usual.max()) > _RINGING:
        traits.append(f"it overshoots by {100 * (own.max() - 1):.0f} %, against {100 * (usual.max() - 1):.0f} %")
    return "; ".join(traits) or "the response has another shape"


def _is_notable(ratio: float) -> bool:
    return max(ratio, 1 / ratio) >= _NOTABLE_RATIO


def _wait_and_rise(response: Array) -> tuple[float, float]:
    """In samples, of a response that ends at 1: until it reaches 5 %, and from there to 65 %."""
    reached = np.maximum.accumulate(np.append(0.0, response))
    start, most_of_the_way = np.interp([0.05, _RISEN], reached, np.arange(-1, len(response)))
    return max(round(start), 0), most_of_the_way - start
