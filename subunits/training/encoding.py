"""The LightningModule that fits a model, and the DataModule that feeds it."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self

import torch
from lightning.pytorch import LightningDataModule, LightningModule
from torch import Tensor

from subunits.data.recording import Recording, Split, require_recording
from subunits.data.splits import make_split
from subunits.errors import InputError
from subunits.io import storage
from subunits.io.records import check_version
from subunits.models import Model
from subunits.models.base import Scoring
from subunits.models.encoder import require_encoder
from subunits.models.raw import without_autocast
from subunits.settings import AUTO, RULES, Settings, defaults, module_defaults, override
from subunits.training import scoring
from subunits.training.devices import Processes
from subunits.training.penalties import PENALTIES, SPARSE, check_lists, starting_strengths
from subunits.training.solvers.averaging import averaging
from subunits.training.solvers.base import ROUND, Solver
from subunits.training.stages import FITTING_KEYS, WARM_UP, Stage, Work
from subunits.training.subsets import Subset

_OF_A_NETWORK = ("optimizer", "learning_rate", "weight_decay", "dropout")


class EncodingModule(LightningModule):
    """Trains `model` in place, on its negative log-likelihood per spike plus penalties.

    It trains as `su.fit` does: the evidence sets the strengths on `auto`, and a network takes
    minibatches and weight decay.

    An epoch is ten iterations. Training ends when the solver has converged, or after `steps`
    iterations if those are named. It logs `train/loss`, `penalties/NAME`, `val/bits_per_spike` and
    `test/bits_per_spike`. For a continuous response, the last two end in `bits_per_bin`.

    Args:
        model: one cell's model, or a network.
        solver: a solver of this model that is ready to run. By default the settings choose one.
        **settings: the penalty and fitting keys of `su.fit`.
    """

    def __init__(self, model: Model, solver: Solver | None = None, **settings: Any) -> None:
        super().__init__()
        require_encoder(model)
        if model.parts() != [model]:
            raise InputError(
                f"EncodingModule takes a subunits.models.Model, not {type(model).__name__}. Of "
                "cells that each have their own, give model[i], and rec.cell(i) as its data."
            )
        if solver is not None and getattr(solver, "model", None) is not model:
            raise InputError("solver must be a Solver of this very model, or None.")
        usual = {key: module_defaults()[key] for key in (*FITTING_KEYS, *PENALTIES)}
        self._sparse = any(settings.get(name, 0) not in (AUTO, 0) for name in SPARSE)
        if model.trains_in_minibatches and not self._sparse:  # weight decay gives no zeros
            usual |= {key: defaults("model", "network")[key] for key in _OF_A_NETWORK}
        self.settings = override(Settings(usual), settings, "training")
        self.save_hyperparameters(dict(self.settings))
        self.automatic_optimization = False
        self.model, self.solver, self._given = model, solver, solver is not None
        self.logged: dict[str, float] = {}

    def forward(self, *arguments: Any, **keywords: Any) -> Tensor:
        return self.model(*arguments, **keywords)

    @property
    def loss(self) -> float:
        """The loss per spike after the last round."""
        return self.solver.loss if self.solver else math.inf

    @property
    def data(self) -> "RecordingDataModule":
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(data, RecordingDataModule):
            raise InputError("Give the Trainer datamodule=su.training.RecordingDataModule(rec).")
        return data

    @property
    def _scaler(self) -> Any:
        return getattr(self.trainer.precision_plugin, "scaler", None)

    def setup(self, stage: str) -> None:
        coarse = self._scaler is not None and self.settings.optimizer != "adam"
        if coarse or self.trainer.precision in ("16-true", "bf16-true"):
            raise InputError(
                f"precision={self.trainer.precision} is too coarse for this fit. Use 32, 64 or "
                "bf16-mixed; or 16-mixed with optimizer=adam."
            )
        if self.data.split is not None:  # a search has checked, and also fits simpler models
            banks = self.model.banks()
            check_lists(self.settings, banks[0].count if banks else 0)

    def configure_optimizers(self) -> torch.optim.Optimizer | None:  # type: ignore[override]
        if not (self._given and self.solver):
            self.solver = self._default_solver()
        return self.solver.optimizer

    def _default_solver(self) -> Solver:
        model, settings, train = self.model, self.settings, self.data.train.checked("training")
        length = math.inf if settings.steps == AUTO else 1
        if model.trains_in_minibatches and settings.optimizer == "adam" and not self._sparse:
            strengths = {name: settings.named(name, 0) for name in PENALTIES}
            stage = Stage("fit", length=length, learns=False, solver=averaging(model, settings))
        else:
            strengths = starting_strengths(settings, train.spikes, model)
            stage = Stage("fit", length=length, warm_up=WARM_UP * (settings.optimizer != "adam"))
        processes = Processes(self.device, self.global_rank, self.trainer.world_size)
        solver = Work(stage, train, self.data.val, strengths, settings).solver(model, processes)
        if self._sparse:  # a named penalty acts from the start
            solver.objective.priors.begin_sparse()
        return solver

    def on_train_start(self) -> None:
        """Named `steps` include the warm-up, and those taken before a checkpoint."""
        if self.solver and not self._given:
            schedule, done = self.solver.schedule, self.current_epoch
            rounds = schedule.rounds - schedule.warm_up - done
            warm_up = 0 if done else int(min(schedule.warm_up, rounds - 1))
            self.solver.schedule = schedule._replace(rounds=rounds, warm_up=warm_up)

    def training_step(self, subset: Subset) -> None:
        assert self.solver is not None
        with without_autocast(self.model.output.threshold):
            self.solver.round(self._step)
            while self.solver.iterations % ROUND and not self.solver.ended:
                self.solver.round(self._step)
        self.trainer.should_stop = self.trainer.should_stop or self.solver.ended
        for name, value in self.solver.report().items():
            self._log(name, value)

    def _step(self, closure: Callable[[], Any]) -> Any:
        """Step through Lightning's wrapper of the optimiser, which undoes any scaler's scale."""

        def scaled() -> Any:
            loss = closure()
            groups = self.trainer.optimizers[0].param_groups
            for parameter in (p for g in groups for p in g["params"] if p.grad is not None):
                parameter.grad = self._scaler.scale(parameter.grad)
            return loss

        return self.optimizers().step(closure if self._scaler is None else scaled)  # type: ignore[union-attr]

    def on_train_end(self) -> None:
        assert self.solver is not None
        self.solver.finish()
        self.model.fitted = True

    def validation_step(self, subset: Subset) -> None:
        if self.solver and self.trainer.state.fn == "fit":
            score = self.solver.validate(subset)
        else:
            score = scoring.score(self.model, subset)
        self._log(f"val/{self.model.likelihood.gain_key}", score, prog_bar=True)

    def test_step(self, subset: Subset) -> None:
        self._log(f"test/{self.model.likelihood.gain_key}", scoring.score(self.model, subset))

    def predict_step(self, rec: Recording) -> Tensor:
        """Return what `model.predict` gives for the whole recording."""
        return torch.from_numpy(self.model.predict(rec))

    def _log(self, name: str, value: float, prog_bar: bool = False) -> None:
        self.logged[name] = value
        self.log(name, value, prog_bar, on_step=False, on_epoch=True, batch_size=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["subunits"] = storage.header_of(self.model)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = "cpu",
        strict: bool | None = True,
        **settings: Any,
    ) -> Self:
        """Rebuild the module and its model from tensors and plain values. No saved code is run.

        Args:
            checkpoint_path: a checkpoint that Lightning wrote for an `EncodingModule`.
            map_location: the device on which to put the module.
            strict: whether the checkpoint must hold exactly the model's tensors.
            settings: these replace the saved ones. `model` is a model to load the weights into.
        """
        settings.pop("weights_only", None)  # Lightning's own switch, which is always on here
        try:
            checkpoint: Mapping[str, Any] = torch.load(checkpoint_path, "cpu", weights_only=True)
            if "subunits" not in checkpoint:
                raise InputError("it was not saved by an EncodingModule")
            check_version(checkpoint["subunits"]["format_version"])
            model = settings.pop("model", None) or storage.rebuild(
                checkpoint["subunits"], tensors=checkpoint["state_dict"], prefix="model."
            )
            saved = checkpoint["hyper_parameters"]
        except Exception as error:  # a damaged file can fail in any layer's constructor
            raise InputError(f"Cannot load {checkpoint_path}: {error}.") from None
        module = cls(model, **saved | settings)
        if checkpoint["state_dict"]["model.output.threshold"].dtype == torch.float64:
            module.double()
        module.load_state_dict(checkpoint["state_dict"], strict=strict is not False)
        return module.to(map_location or "cpu")


class RecordingDataModule(LightningDataModule):
    """Splits a recording as `su.fit` does, for an `EncodingModule`.

    Each loader has one item, the whole subset. The module cuts that into blocks with as much
    warm-up as its model needs, and keeps them on the model's device.

    Args:
        rec: the recording.
        val: the validation data, as for `su.fit`.
        test: the test data, as for `su.fit`.
        split_by: what a split keeps whole, as for `su.fit`.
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
        self.scoring: Scoring | None = None  # what the subsets were made for

    @classmethod
    def of(cls, train: Subset, val: Subset | None = None) -> Self:
        """Wrap given subsets, so that all candidates of a search are scored on the same bins."""
        data = cls.__new__(cls)
        LightningDataModule.__init__(data)
        data.rec, data.split, data.train, data.val = train.rec, None, train, val
        return data

    def setup(self, stage: str) -> None:
        module = getattr(self.trainer, "lightning_module", None)
        if not isinstance(module, EncodingModule):
            raise InputError("A RecordingDataModule serves a subunits.training.EncodingModule.")
        model = module.model
        if self.split is not None and model.scoring != self.scoring:
            model.check(self.rec)
            subsets = (Subset.scored_by(model, self.rec, spans) for spans in self.split)
            self.train, self.val, self.test = subsets
            self.scoring = model.scoring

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
