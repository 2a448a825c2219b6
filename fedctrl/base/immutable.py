from fedctrl.base.checks import Immutable

__all__ = ["Immutable"]
