"""Plugins: the hooks, and what is offered through them. One that is broken warns, and the others work on."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import pluggy

from fedctrl.base.errors import PluginError, warn

BUILT_IN = "built in"

_PLUGIN_FAILURES = (Exception, SystemExit)  # a plugin that calls sys.exit must not end the user's program

hookimpl = pluggy.HookimplMarker("fedctrl")
_hookspec = pluggy.HookspecMarker("fedctrl")


class Hooks:
    """All that a plugin can implement. The built-in rules, back ends and connections use the same ones."""

    @_hookspec
    def fedctrl_weightings(self) -> Mapping[str, Callable[[], Any]]:  # type: ignore[empty-body]
        """Weighting rules by name: each a :class:`fedctrl.Weighting` subclass, or a function that makes one."""

    @_hookspec
    def fedctrl_backends(self) -> Mapping[str, Callable[[], Any]]:  # type: ignore[empty-body]
        """QP back ends by name: each a :class:`fedctrl.Backend` subclass, or a function that makes one."""

    @_hookspec
    def fedctrl_connections(self) -> Mapping[str, Callable[..., Any]]:  # type: ignore[empty-body]
        """Connections to plants by name: each a :class:`fedctrl.Connection` subclass, or a function that makes one."""


_manager = pluggy.PluginManager("fedctrl")
_manager.add_hookspecs(Hooks)


class Offer(NamedTuple):
    make: Callable[[], Any]
    source: str


def register(plugin: object, name: str | None = None) -> None:
    """Add a plugin at run time: a module or an object whose hooks are marked with :func:`hookimpl`."""
    if _manager.is_registered(plugin):
        return
    if name is not None and _manager.has_plugin(name):
        raise PluginError(f"A plugin named {name!r} is registered already. Choose another name.")
    try:
        _manager.register(plugin, name)
        if not _manager.get_hookcallers(plugin):
            raise ValueError("nothing in it is marked with @fedctrl.plugins.hookimpl")
        _manager.check_pending()  # or a misspelt hook would pass in silence
    except Exception as error:
        known = ", ".join(name for name in vars(Hooks) if name.startswith("fedctrl_"))
        unregister(plugin)
        raise PluginError(
            f"Cannot register {name or plugin!r}: {error}. The hooks are {known}, and they take no arguments."
        ) from error
    offers.cache_clear()


def unregister(plugin: object) -> None:
    """Remove a plugin that :func:`register` added."""
    if _manager.is_registered(plugin):
        _manager.unregister(plugin)
    offers.cache_clear()


@cache
def offers(hook: str) -> dict[str, Offer]:
    """What all plugins offer through `hook`. The first to claim a name keeps it."""
    _load_entry_points()
    found: dict[str, Offer] = {}
    for implementation in _in_order_of_arrival(hook):
        source = _source(implementation)
        try:
            offered = {str(name): Offer(make, source) for name, make in implementation.function().items()}
        except _PLUGIN_FAILURES as error:
            warn(f"The plugin {source!r} is left out: its {hook} must return a dict, but failed with {error!r}.")
            continue
        for name, offer in offered.items():
            if found.setdefault(name, offer) is not offer:
                warn(f"The plugin {source!r} offers {name!r}, a name already taken ({found[name].source}). Rename it.")
    return found


def _in_order_of_arrival(hook: str) -> list[Any]:
    """pluggy's own order follows `tryfirst` and `trylast`, by which a plugin could take over a name that is in use."""
    arrivals = [name for name, _ in _manager.list_name_plugin()]
    implementations = getattr(_manager.hook, hook).get_hookimpls()
    return sorted(implementations, key=lambda each: (_source(each) != BUILT_IN, arrivals.index(each.plugin_name)))


def _source(implementation: Any) -> str:
    name: str = implementation.plugin_name
    if name.isdigit():  # pluggy names an unnamed object by its id
        return type(implementation.plugin).__name__
    return BUILT_IN if name.startswith("fedctrl.") else name


def create(hook: str, name: str, base: type) -> Any:
    """A new instance of what is offered as `name`."""
    offer = offers(hook)[name]
    try:
        made = offer.make if isinstance(offer.make, base) else offer.make()
    except _PLUGIN_FAILURES as error:
        raise PluginError(f"The plugin {offer.source!r} could not make {name!r}: {error!r}.") from error
    if not isinstance(made, base):
        raise PluginError(f"The plugin {offer.source!r} must make {name!r} a subclass of fedctrl.{base.__name__}.")
    return made


@cache
def _load_entry_points() -> None:
    from importlib.metadata import entry_points

    for entry in sorted(entry_points(group="fedctrl"), key=lambda entry: entry.name):
        try:
            register(entry.load(), entry.name)
        except _PLUGIN_FAILURES as error:
            warn(f"The plugin {entry.name!r} is left out: {error!r}. Repair or uninstall it.")
