"""What every fitted thing can do, whether it is one model or holds many."""

from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from subunits.data import checks
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.layers.base import Layer

if TYPE_CHECKING:
    from subunits.models.base import Model


class Encoder(Layer):
    """Predicts some cells' responses. `su.fit` gives one, and takes one to fine-tune."""

    @property
    def cells(self) -> int:
        raise NotImplementedError

    def check(self, rec: Any) -> None:
        """Raise unless it can take this recording."""
        raise NotImplementedError

    def predict(self, rec: Any) -> Any:
        """Spikes/s, or a response in its own units."""
        raise NotImplementedError

    def filters(self) -> NDArray:
        """(subunits, lags, *space)."""
        raise NotImplementedError

    def parts(self) -> list["Model"]:
        """Models whose cells, in turn, are its own."""
        raise NotImplementedError

    def over(self, rec: Recording) -> list[tuple["Model", Recording]]:
        """Each of the `parts`, with the recording of its cells as its head has prepared it."""
        return [part.over(rec.cell(cell))[0] for cell, part in enumerate(self.parts())]

    def holding(self, cell: int) -> tuple["Model", int]:
        """The smallest model that holds this cell, and the cell's place in it."""
        return self.parts()[cell], 0

    def shared(self) -> "Model | None":
        """The one model that all the cells have, if there is such."""
        return None

    def sources(self) -> list["Model"]:
        """Those of its models from which a fit of other cells may start."""
        shared = self.shared()
        return self.parts() if shared is None else [shared]

    def own_models(self) -> dict[int, "Model"]:
        """By cell, the models that stand apart from the `shared` one."""
        return {}

    def for_session(self, name: str | None) -> "Encoder":
        """The model of that session, if it has one; and otherwise itself."""
        return self

    def session(self, name: str | int) -> "Encoder":
        """The model of one of the sessions that were fitted together."""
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
