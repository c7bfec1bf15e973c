"""`su.fit`: from a model's name and a recording to a Fit, and to its folder."""

import shutil
import sys
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger

from subunits import sessions
from subunits.data.recording import Recording
from subunits.dispatch import fit_recording
from subunits.errors import InputError, Interrupted, SubunitsWarning, warn
from subunits.evaluation.significance import control_discoveries
from subunits.fitting.costs import BRIEF, Cost, cost_of
from subunits.fitting.gaze import calibrated
from subunits.fitting.journal import Journal
from subunits.fitting.network.foreign_cores import as_settings
from subunits.fitting.runner import StageRunner
from subunits.io.identity import Identity
from subunits.io.reading.files import PathLike
from subunits.io.records import FORMAT_VERSION, METRICS_FILE, cells_of, claim, occupied
from subunits.kernels.runtime import on_compiling, warm_allocator
from subunits.models import Encoder
from subunits.report.curves import TensorBoard, UserLoggers
from subunits.report.monitors import Checkpoints, Progress
from subunits.runs import Fit
from subunits.settings import defaults, module_defaults, override, split_settings
from subunits.training.cores import taking_cores
from subunits.training.devices import assemble, pick_devices, without_tf32
from subunits.training.monitor import Monitor

_STAGES = Path("checkpoints", "stages")  # kept only until the run has finished
_COMPILING = "Compiling some inner loops. Later fits will find them in the cache."


def fit(
    model: str | Encoder,
    rec: Recording | Sequence[Recording] | Mapping[str, Recording],
    *,
    out: PathLike | None = None,
    trainer: str | Mapping[str, Any] = "auto",
    progress: bool = False,
    callbacks: Callback | Sequence[Callback] = (),
    logger: Logger | Sequence[Logger] | None = None,
    **settings: Any,
) -> Fit:
    """Fit a model, named or given as a module, and score it on held-out data.

    A module is copied, adapted to the recording, and trained on from its parameters. Several
    recordings, in a list or by name, are sessions. `settings` are the command
    line's `model.` keys, and `seed`, `val`, `test`, `overwrite` and `resume`. With `out`, the run's
    folder is written too. `trainer` is a name, or a dictionary of the `trainer.` keys.
    `callbacks` see each stage of the search as a Trainer of its own. A `logger` is given all the
    stages on one axis.

    >>> import subunits as su
    >>> fit = su.fit("ln", su.datasets.on_off(duration=200), window=0.8, effort="quick")
    >>> fit.metrics["test"]["bits_per_spike"] > 0.5
    True
    """
    return Run(model, settings, trainer, out, callbacks, logger).fit(rec, progress)


def _listed(given: Any, kind: type, name: str) -> list[Any]:
    if not given:
        return []
    items = list(given) if isinstance(given, Iterable) else [given]
    if wrong := [item for item in items if not isinstance(item, kind)]:
        raise InputError(f"{name} takes Lightning's {kind.__name__} objects, not {wrong[0]!r}.")
    return items


class Run:
    """Everything that defines a fit but the data, checked before the data are read."""

    def __init__(
        self,
        model: str | Encoder,
        settings: Mapping[str, Any],
        trainer: str | Mapping[str, Any] = "auto",
        out: PathLike | None = None,
        callbacks: Any = (),
        logger: Any = None,
    ) -> None:
        if not isinstance(model, str | Encoder):
            raise InputError(
                f"model must be a name or a subunits.models.Model, not {type(model).__name__}."
            )
        usual = defaults("model", model) if isinstance(model, str) else module_defaults()
        owner = model if isinstance(model, str) else "fine-tuning"
        self.model = model
        self.run, self.settings = split_settings(as_settings(settings), usual, owner)
        self.callbacks = _listed(callbacks, Callback, "callbacks")
        self.loggers = _listed(logger, Logger, "logger")
        if any(getattr(callback, "dirpath", "") is None for callback in self.callbacks):
            raise InputError("Under su.fit, a ModelCheckpoint needs dirpath, the folder to write.")
        given = defaults("trainer", trainer) if isinstance(trainer, str) else trainer
        self.trainer = override(defaults("shared/trainer"), given, "trainer")
        pick_devices(self.trainer)
        if self.run.resume and out is None:
            raise InputError("resume needs out, the folder of the run to continue.")
        self.folder = None if out is None else claim(out, self.run.overwrite or self.run.resume)

    def fit(
        self,
        data: Any,
        progress: bool = False,
        config: Mapping[str, Any] | None = None,
        command: str | None = None,
    ) -> Fit:
        with ExitStack() as lock:  # which is held until the folder is complete
            return self._fit(sessions.named(data), lock, progress, config, command)

    def _fit(
        self,
        rec: Recording | dict[str, Recording],
        lock: ExitStack,
        progress: bool,
        config: Mapping[str, Any] | None,
        command: str | None,
    ) -> Fit:
        alone = isinstance(rec, Recording)
        described = (
            sessions.describe(rec) if isinstance(rec, Recording) else sessions.describe_all(rec)
        )
        identity = Identity(self.model, rec, self.settings, self.run)
        if self.folder and self.run.resume and self._is_finished(self.folder):
            finished = Fit.load(self.folder, getattr(self.settings.get("core"), "module", None))
            identity.require(finished.metrics.get("identity"), self.folder)
            return finished
        began, cost = time.perf_counter(), self._cost(rec)
        cost.require()
        with ExitStack() as stack:
            caught = stack.enter_context(warnings.catch_warnings(record=True))
            warnings.simplefilter("always", SubunitsWarning)
            count = len(described["cells"]) if alone else 0
            runner = self._open(stack, lock, count, identity, progress, cost)
            try:
                way: Any = fit_recording if alone else sessions.fit_sessions
                rec, gaze = calibrated(rec, self.run) if self.run.fit_gaze else (rec, {})
                outcome = way(self.model, rec, self.settings, self.run, runner)
            except KeyboardInterrupt:
                raise Interrupted(runner.best and runner.best.cpu()) from None
            model, scores = outcome.model, outcome.metrics | gaze
            if len(cells := cells_of(scores)) > 1:
                scores["discoveries"] = control_discoveries(cells)
            for note in outcome.warnings:
                warn(note)
            told = {"data": described["name"], "seed": self.run.seed, **self.settings}
            told |= {f"chosen/{key}": value for key, value in scores.get("chosen", {}).items()}
            for monitor in runner.monitors:
                monitor.conclude(told, scores)
        if not runner.processes.rank:
            for warning in caught:
                warnings.warn(warning.message, stacklevel=3)

        metrics = {
            "format_version": FORMAT_VERSION,
            "model": self.settings.get("name", type(model).__name__),
            "data": described,
            "command": command or self._as_python(),
            "identity": identity.text,
            "device": str(runner.processes),
            "fit_seconds": time.perf_counter() - began,
            "warnings": [str(w.message) for w in caught if w.category is SubunitsWarning],
        }
        plain = {k: str(v) if isinstance(v, str) else v for k, v in self.settings.items()}
        used = {**self.run, "model": plain, "trainer": dict(self.trainer)}
        result = Fit(
            model,
            metrics | scores,
            {**used, **(config or {})},
            outcome.filter_errors,
            rec,
            outcome.curve_errors,
            outcome.readings,
        )
        if self.folder and not runner.processes.rank:
            result.save(self.folder, overwrite=True)
            shutil.rmtree(self.folder / _STAGES, ignore_errors=True)
        return result

    @staticmethod
    def _is_finished(folder: Path) -> bool:
        """A run that was to overwrite another leaves that one's files until its own end."""
        return (folder / METRICS_FILE).exists() and not (folder / _STAGES / "identity").exists()

    def _cost(self, data: Recording | dict[str, Recording]) -> Cost:
        recs, model = [data] if isinstance(data, Recording) else list(data.values()), self.model
        if isinstance(model, str):
            return cost_of(
                recs, self.settings, model == "network" or (model == "auto" and recs[0].cells > 1)
            )
        return cost_of(
            recs, self.settings, any(own.trains_in_minibatches for own in model.sources())
        )

    def _open(
        self,
        stack: ExitStack,
        lock: ExitStack,
        cells: int,
        identity: Identity,
        progress: bool,
        cost: Cost,
    ) -> StageRunner:
        warm_allocator()
        marker = self.folder and self.folder / _STAGES / "identity"
        self._claim(identity)
        processes = assemble(self.trainer, small=cost.seconds < BRIEF)
        if self.folder and not processes.rank:
            lock.enter_context(occupied(self.folder))
            self._claim(identity)  # another run may have ended meanwhile
        stack.enter_context(taking_cores(self.trainer))
        if processes.device.type == "cuda":
            stack.enter_context(without_tf32())
        leads = processes.rank == 0
        monitors: list[Monitor] = [Progress(cells)] if progress and leads else []
        if monitors and cost.seconds > BRIEF:
            print(cost, file=sys.stderr)
        if monitors:
            stack.enter_context(on_compiling(partial(print, _COMPILING, file=sys.stderr)))
        if self.folder and marker and leads:
            if not self.run.resume:
                shutil.rmtree(marker.parent, ignore_errors=True)
            monitors += [
                TensorBoard(self.folder, self.run.resume),
                Checkpoints(self.folder / "checkpoints"),
            ]
        if self.loggers and leads:
            monitors.append(UserLoggers(self.loggers))
        for monitor in monitors:
            stack.callback(monitor.close)
        journal = Journal(marker, identity.text, self.run.resume, leads) if marker else None
        return StageRunner(processes, monitors, self.callbacks, journal, self.trainer.workers)

    def _claim(self, identity: Identity) -> None:
        if self.folder is None:
            return
        marker = self.folder / _STAGES / "identity"
        if self.run.resume and marker.is_file():
            identity.require(marker.read_text("utf-8", errors="replace"), self.folder)
        else:
            claim(self.folder, self.run.overwrite)

    def _as_python(self) -> str:
        named = isinstance(self.model, str)
        usual = defaults("shared/run") | module_defaults()
        if isinstance(self.model, str):
            usual |= defaults("model", self.model)
        given = [f"{k}={v!r}" for k, v in (self.settings | self.run).items() if v != usual[k]]
        return f"su.fit({', '.join([repr(self.model) if named else 'model', 'rec', *given])})"
