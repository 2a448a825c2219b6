"""The contract of a weighting rule, and its enforcement."""

import inspect
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import registry
from fedctrl.base.checks import Array, frozen
from fedctrl.base.errors import FedctrlError, PluginError
from fedctrl.federation._fleet import Fleet, Prior


class Weighting(ABC):
    """A rule that says how far to trust each unit. A new rule is a subclass with one method."""

    @abstractmethod
    def weights(self, fleet: Fleet) -> ArrayLike:
        """One number of at least 0 per unit, the target first. fedctrl scales them to sum to 1.

        Under ``"average"`` they weigh the units' outputs, and under ``"pool"`` each peer's likelihood:
        see :meth:`Fleet.prior`. There, a :class:`Prior` may be returned in their place.
        """

    def may_average(self, fleet: Fleet) -> bool:
        """Whether ``fusion="auto"`` may average these units, which all ran one experiment. If not, they are pooled."""
        return True

    def __repr__(self) -> str:
        settings = ", ".join(f"{key}={value!r}" for key, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({settings})"


def resolve(weighting: str | Weighting) -> tuple[Weighting, str]:
    """The rule that the user means, and its name for messages."""
    if isinstance(weighting, Weighting):
        return weighting, type(weighting).__name__
    if inspect.isclass(weighting) and issubclass(weighting, Weighting):
        raise PluginError(f"weighting needs an instance, not the class: write {weighting.__name__}().")
    name, known = "validated" if weighting == "auto" else weighting, registry.offers("fedctrl_weightings")
    if not isinstance(name, str) or name not in known:
        raise PluginError(
            f"Unknown weighting {weighting!r}. Choose from {['auto', *known]}, pass a fedctrl.Weighting, "
            "or install the plugin that offers it."
        )
    return registry.create("fedctrl_weightings", name, Weighting), name


def weigh(rule: Weighting, name: str, fleet: Fleet) -> tuple[Array, Prior | None]:
    """The rule's weights, checked and scaled to sum to 1; and its prior, if it gave one."""
    try:
        returned = rule.weights(fleet)
        weights = np.array(returned, dtype=float)
    except FedctrlError:
        raise
    except Exception as error:
        raise PluginError(f"The weighting rule {name!r} failed with {error!r}. Repair its weights method.") from error
    if weights.shape != (len(fleet),):
        fault = f"{weights.size} weights, of shape {weights.shape}, for {len(fleet)} units"
    elif not np.isfinite(weights).all():
        fault = f"a NaN or infinite weight for {fleet.names[int(np.argmin(np.isfinite(weights)))]!r}"
    elif weights.min() < 0:
        fault = f"a negative weight for {fleet.names[int(weights.argmin())]!r}"
    elif not weights.any():
        fault = "only zeros"
    else:
        weights /= weights.max()
        return frozen(weights / weights.sum()), returned if isinstance(returned, Prior) else None
    raise PluginError(
        f"The weighting rule {name!r} returned {fault}. "
        "It must return one finite number of at least 0 per unit, the target first, and not all 0."
    )
