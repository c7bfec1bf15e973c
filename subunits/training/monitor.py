"""How a fit tells the outside what it is doing."""

from typing import Any

from lightning.pytorch import Callback

from subunits.data.recording import Recording
from subunits.models import Model


class Monitor(Callback):
    """A callback that also follows the search around the stages. It must not affect the result."""

    validates = False  # whether it needs the logged values after each round
    family = stage = ""
    cell = 0

    def tried(self, row: dict[str, Any]) -> None:
        """A candidate has been scored. `row` is its entry of `tried` in metrics.json."""

    def improve(self, model: Model) -> None:
        """This model has the cell's best validation score so far."""

    def finish(self, model: Model, rec: Recording, metrics: dict[str, Any]) -> None:
        """A cell's fit has ended with this model."""

    def conclude(self, settings: dict[str, Any], metrics: dict[str, Any]) -> None:
        """All the cells have been fitted."""

    def close(self) -> None:
        """The run has ended, in whatever way."""
