"""How to fit one model: the LightningModule and the DataModule that `su.fit` itself runs."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from subunits.training.encoding import EncodingModule, RecordingDataModule

__all__ = ["EncodingModule", "RecordingDataModule"]


def __getattr__(name: str) -> Any:
    """Load them on first use, so that the other modules here can do without Lightning."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.encoding"), name)
