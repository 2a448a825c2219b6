"""Add weighting rules, QP back ends and connections to plants: see :doc:`/how-to/plugins`."""

from fedctrl.base.registry import hookimpl, register, unregister
from fedctrl.base.registry import offers as _offers
from fedctrl.control import installed_solvers as _installed_solvers
from fedctrl.operation import Site, Tag

__all__ = ["Site", "Tag", "backends", "connections", "hookimpl", "register", "unregister", "weightings"]


def weightings() -> dict[str, str]:
    """The names that ``weighting=`` takes, each with the plugin that offers it."""
    return {name: offer.source for name, offer in _offers("fedctrl_weightings").items()}


def backends() -> dict[str, str]:
    """The names that ``backend=`` takes, each with the plugin that offers it, or "qpsolvers"."""
    offered = {name: offer.source for name, offer in _offers("fedctrl_backends").items()}
    return offered | {name: "qpsolvers" for name in _installed_solvers() if name not in offered}


def connections() -> dict[str, str]:
    """The names that a plant file's ``kind`` takes, each with the plugin that offers it."""
    return {name: offer.source for name, offer in _offers("fedctrl_connections").items()}
