"""Saved files: the archive, the schema of its documents, and the migrations from older format versions."""

from fedctrl.saving._files import Saveable, as_bytes, is_saved, load, saved_kind
from fedctrl.saving._kinds import Document, register, warn_of_subclass
