"""What anything fitted can do, whether it is one model or many."""

from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from subunits.data import checks
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.layers.base import Layer

if TYPE_CHECKING:
    from subunits.models.base import Model


class Encoder(Layer):
    """The base of everything that predicts responses. `su.fit` gives one, and can fine-tune one."""

    @property
    def cells(self) -> int:
        """The number of cells that it predicts."""
        raise NotImplementedError

    def check(self, rec: Any) -> None:
        """Raise unless it can take this recording."""
        raise NotImplementedError

    def predict(self, rec: Any) -> Any:
        """Return the predicted spikes/s, or a continuous response in its own units.

        Args:
            rec: A recording or bare frames. A model of sessions takes recordings by name.
        """
        raise NotImplementedError

    def filters(self) -> NDArray:
        """Return the stimulus filters, as (subunits, lags, *space)."""
        raise NotImplementedError

    def lags(self) -> NDArray:
        """Return the lags of `filters`, in seconds. A negative one lies after the response.

        >>> import numpy as np
        >>> import subunits as su
        >>> rec = su.Recording(np.arange(200) % 7, counts=np.arange(200) % 2, dt=0.5)
        >>> su.build("ln", rec, window=(-1, 1)).lags().tolist()
        [-1.0, -0.5, 0.0, 0.5]
        """
        # A cell that could not be fitted has a filter of zeros, which is not shifted.
        preprocess = max((part.preprocess for part in self.parts()), key=lambda p: abs(p.ahead))
        return preprocess.lags(self.filters().shape[1])

    def parts(self) -> list["Model"]:
        """The models that predict its cells, in order."""
        raise NotImplementedError

    def over(self, rec: Recording) -> list[tuple["Model", Recording]]:
        """Each of the `parts`, with the recording of its cells as its head has prepared it."""
        return [part.over(rec.cell(cell))[0] for cell, part in enumerate(self.parts())]

    def holding(self, cell: int) -> tuple["Model", int]:
        """The smallest model that holds this cell, and the cell's place in it."""
        return self.parts()[cell], 0

    def shared(self) -> "Model | None":
        """The one model that all the cells have, if there is one."""
        return None

    def sources(self) -> list["Model"]:
        """The models from which a fit of other cells may start."""
        shared = self.shared()
        return self.parts() if shared is None else [shared]

    def own_models(self) -> dict[int, "Model"]:
        """By cell, the models of the cells that do not use the `shared` one."""
        return {}

    def for_session(self, name: str | None) -> "Encoder":
        """The model of that session, if it has one; and otherwise itself."""
        return self

    def session(self, name: str | int) -> "Encoder":
        """Return the model of one of the sessions that were fitted together.

        Args:
            name: The session's name, or its place.
        """
        raise InputError(f"This model was fitted to one recording, so it has no session {name!r}.")


def require_encoder(model: object) -> None:
    if not isinstance(model, Encoder):
        raise InputError(f"Give a model, such as fit.model, and not a {type(model).__name__}.")


class NoSuchCell(InputError, IndexError):
    """Also an IndexError, which ends a loop over a model's cells."""


def cells_at(index: Any, count: int) -> list[int]:
    try:
        return checks.cells(index, count, from_end=True)
    except InputError as error:
        raise NoSuchCell(*error.args) from None
