"""How a fit tells the outside what it is doing."""

from lightning.pytorch import Callback

from subunits.models import Model


class Monitor(Callback):
    """A callback that also knows the stage and the cell. It must not affect the result."""

    validates = False  # whether it needs the validation score after each round
    stage = ""
    cell = 0

    def improve(self, model: Model) -> None:
        """This model has the cell's best validation score so far."""

    def finish(self, model: Model) -> None:
        """A cell's fit has ended with this model."""

    def close(self) -> None:
        """The run has ended, in whatever way."""
