"""Saved files: the archive, the schema of each format version, and the migrations from one to the next."""

from fedctrl.saving._files import Saveable, is_saved, load, saved_kind, write
from fedctrl.saving._kinds import Document, register, warn_of_subclass

__all__ = ["Document", "Saveable", "is_saved", "load", "register", "saved_kind", "warn_of_subclass", "write"]
