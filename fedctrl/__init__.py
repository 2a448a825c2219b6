"""Federated data-enabled predictive control."""

from fedctrl.base._errors import ArgumentError, DataError, FedctrlError, FedctrlWarning, FileError
from fedctrl.data._dataset import Dataset

__version__ = "0.1.0"
__all__ = ["ArgumentError", "DataError", "Dataset", "FedctrlError", "FedctrlWarning", "FileError"]
