"""How to fit one model: the LightningModule and the DataModule that `su.fit` itself runs."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from subunits.training.datamodule import RecordingDataModule
    from subunits.training.encoding import EncodingModule

__all__ = ["EncodingModule", "RecordingDataModule"]

# They load on first use, so that the other modules here can do without Lightning.
_HOMES = {"EncodingModule": "encoding", "RecordingDataModule": "datamodule"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
