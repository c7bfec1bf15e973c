"""A recording's training, validation and test data, for a Lightning Trainer."""

from collections.abc import Iterable, Iterator
from typing import Any, Self

from lightning.pytorch import LightningDataModule

from subunits.data.recording import Recording, Split, require_recording
from subunits.data.splits import make_split
from subunits.errors import InputError
from subunits.models import Model
from subunits.settings import RULES
from subunits.training.subsets import Subset


class RecordingDataModule(LightningDataModule):
    """Splits a recording as `su.fit` does, for an `EncodingModule`.

    Each loader has one item, the whole subset. The module cuts that into blocks with as much
    lead-in as its model needs, and keeps them on the model's device.
    """

    split: Split | None  # None where the subsets were given
    train: Subset
    val: Subset | None = None
    test: Subset | None = None

    def __init__(
        self, rec: Recording, val: Any = "auto", test: Any = "auto", split_by: str = "trials"
    ) -> None:
        super().__init__()
        require_recording(rec)
        given = {"val": val, "test": test, "split_by": split_by}
        shares = (RULES[key].check(key, value) for key, value in given.items())
        self.rec, self.split = rec, make_split(rec, *shares)
        self.scoring: tuple[int, bool] | None = None  # what the subsets were made for

    @classmethod
    def of(cls, train: Subset, val: Subset | None = None) -> Self:
        """For one fold of a search, in which all candidates are scored on the same bins."""
        data = cls.__new__(cls)
        LightningDataModule.__init__(data)
        data.rec, data.split, data.train, data.val = train.rec, None, train, val
        return data

    def setup(self, stage: str) -> None:
        model = getattr(self.trainer and self.trainer.lightning_module, "model", None)
        if not isinstance(model, Model):
            raise InputError("A RecordingDataModule serves a subunits.training.EncodingModule.")
        if self.split is not None and (model.memory, model.learns_onsets) != self.scoring:
            model.check(self.rec)
            self.train, self.val, self.test = (
                Subset.scored_by(model, self.rec, s) for s in self.split
            )
            self.scoring = model.memory, model.learns_onsets

    def release(self) -> None:
        for subset in filter(None, (self.train, self.val, self.test)):
            subset.release()

    def train_dataloader(self) -> Iterable[Subset]:
        return _Once(self.train.checked("training"))

    def val_dataloader(self) -> Iterable[Subset]:
        return _Once(self.val.checked("validation")) if self.val else []

    def test_dataloader(self) -> Iterable[Subset]:
        return _Once(self.test.checked("test")) if self.test else []

    def predict_dataloader(self) -> Iterable[Recording]:
        return _Once(self.rec)

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        return batch  # its blocks are made on the device


class _Once:
    """A loader of one item. Lightning would take a list for a collection of loaders."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __iter__(self) -> Iterator[Any]:
        return iter([self.item])

    def __len__(self) -> int:
        return 1
