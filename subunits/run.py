"""What surrounds the pipeline in one call of `su.fit`: checked settings, devices and the folder."""

import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from importlib.metadata import version
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from torch import nn

from subunits import pipeline
from subunits.errors import InputError, Interrupted, SubunitsWarning
from subunits.evaluation.assembling import Assembled, describe
from subunits.fitting import families
from subunits.fitting.costs import Cost, cost_of
from subunits.fitting.network.foreign_cores import UserCore, as_settings
from subunits.fitting.search.journal import Journal
from subunits.fitting.search.runner import StageRunner
from subunits.fitting.sessions import Data, Request, by_name, recordings
from subunits.io import folders
from subunits.io.identity import identity_of, require_same
from subunits.io.reading.files import PathLike
from subunits.io.records import FORMAT_VERSION, METRICS_FILE
from subunits.kernels.runtime import warm_allocator
from subunits.limits import GB
from subunits.models import Encoder
from subunits.report.fitted import Pictures
from subunits.report.monitors import Checkpoints, TensorBoard, UserLoggers
from subunits.report.progress import Progress
from subunits.results import Fit
from subunits.settings import AUTO, defaults, module_defaults, options, override, split_settings
from subunits.training.cores import taking_cores
from subunits.training.devices import assemble, pick_devices, repeatably, without_tf32
from subunits.training.monitor import Monitor, ProgressShares

_MUCH_MEMORY = 2 * GB


class Run:
    """Everything that defines a fit but the data, checked before the data are read."""

    def __init__(
        self,
        model: str | nn.Module,
        settings: Mapping[str, Any],
        trainer: str | Mapping[str, Any] = "auto",
        out: PathLike | None = None,
        callbacks: Any = (),
        logger: Any = None,
    ) -> None:
        if not isinstance(model, str | nn.Module):
            raise InputError(
                "model must be a name, a subunits.models.Model or a torch.nn.Module, not "
                f"{type(model).__name__}."
            )
        self.model = model if isinstance(model, str | Encoder) else "module"
        if isinstance(model, str | Encoder):
            self.usual = defaults("model", model) if isinstance(model, str) else module_defaults()
        else:
            self.usual = defaults("shared/module")
        owner = self.model if isinstance(self.model, str) else "fine-tuning"
        self.run, self.settings = split_settings(as_settings(settings), self.usual, owner)
        if not isinstance(model, str | Encoder):
            self.settings["core"] = self.usual["core"] = UserCore(model)
        self.callbacks = _listed(callbacks, "lightning.pytorch:Callback", "callbacks")
        self.loggers = _listed(logger, "lightning.pytorch.loggers:Logger", "logger")
        if any(getattr(callback, "dirpath", "") is None for callback in self.callbacks):
            raise InputError("Under su.fit, a ModelCheckpoint needs dirpath, the folder to write.")
        given = defaults("trainer", trainer) if isinstance(trainer, str) else trainer
        self.trainer = override(defaults("shared/trainer"), given, "trainer")
        pick_devices(self.trainer)
        if self.run.resume and out is None:
            raise InputError("resume needs out, the folder of the run to continue.")
        self.folder = None if out is None else folders.claim_for_run(out, self.run)

    def fit(
        self,
        data: Any,
        progress: bool = False,
        config: Mapping[str, Any] | None = None,
        command: str | None = None,
    ) -> Fit:
        """`config` and `command` are those of the command line, for the record."""
        data, folder = by_name(data), self.folder
        identity = identity_of(self.model, data, self.settings, self.run)
        if folder and self.run.resume and _is_finished(folder):
            finished = Fit.load(folder, getattr(self.settings.get("core"), "module", None))
            require_same(identity, finished.metrics.get("identity"), folder)
            return finished
        began, cost = time.perf_counter(), self.cost(data)
        cost.require()
        if progress and cost.bytes > _MUCH_MEMORY:
            print(f"This is likely to need {cost.bytes / GB:.1f} GB of memory.", file=sys.stderr)
        self._check_folder(identity)
        processes = assemble(self.trainer, small=cost.brief)
        leads, journal = processes.rank == 0, None
        with ExitStack() as stack:
            if folder:
                journal = Journal(folder / folders.MARKER, identity, self.run.resume, leads)
            if folder and leads:
                stack.enter_context(self._occupying(folder, identity))
            shares, monitors = ProgressShares(), self._monitors(journal) if leads else []
            for monitor in monitors:
                stack.callback(monitor.close)
            bars = [Progress(shares, getattr(data, "cells", 0))] if progress and leads else []
            runner = StageRunner(
                processes, [*bars, *monitors], self.callbacks, journal, self.workers(cost), shares
            )
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", SubunitsWarning)
                with bars[0].running() if bars else nullcontext():
                    found = self._through_pipeline(data, runner)
            record = {
                "command": command or self._as_python(),
                "identity": identity,
                "device": str(processes),
                "fit_seconds": time.perf_counter() - began,
                "warnings": [str(w.message) for w in caught if w.category is SubunitsWarning],
            }
            fit = self._as_a_fit(found, data, record, config or {})
            self._conclude(monitors, fit, fit._write(folder) if folder and leads else {})
        for warning in caught if leads else ():
            warnings.warn(warning.message, stacklevel=3)
        return fit

    @contextmanager
    def _occupying(self, folder: Path, identity: str) -> Iterator[None]:
        """Lock the folder. Its stages are kept only where a run is resumed, or has failed."""
        with folders.occupied(folder):
            self._check_folder(identity)  # another run may have ended meanwhile
            if not (self.run.resume and (folder / folders.MARKER).exists()):
                folders.drop_stages(folder)
                for old in folders.written(folder, folders.CHECKPOINTS):
                    old.unlink()
            yield
            folders.drop_stages(folder)

    def _as_a_fit(
        self, found: Assembled, data: Data, record: dict[str, Any], config: Mapping[str, Any]
    ) -> Fit:
        metrics = {
            "format_version": FORMAT_VERSION,
            "version": version("subunits"),
            "model": self.settings.get("name", type(found.model).__name__),
            "data": describe(data),
        }
        plain = {k: str(v) if isinstance(v, str) else v for k, v in self.settings.items()}
        used = {**self.run, "model": plain, "trainer": dict(self.trainer), **config}
        rest = found.filter_errors, data, found.curve_errors or None, found.readings or None
        return Fit(found.model, metrics | record | found.metrics, used, *rest, found.minimal)

    def _conclude(self, monitors: list[Monitor], fit: Fit, pictures: Pictures) -> None:
        settings = {"data": fit.metrics["data"]["name"], "seed": self.run.seed, **self.settings}
        settings |= {f"chosen/{k}": v for k, v in fit.metrics.get("chosen", {}).items()}
        with taking_cores(self.trainer):
            for monitor in monitors:
                monitor.conclude(settings, fit.metrics)
                for (monitor.session, monitor.cell), drawn in pictures.items():
                    monitor.show(drawn)

    def cost(self, data: Data) -> Cost:
        recs = list(recordings(data).values())
        alone = self.model == AUTO and recs[0].cells == 1
        return cost_of(recs, self.settings, families.shares_cores(self.model) and not alone)

    def _through_pipeline(self, data: Data, runner: StageRunner) -> Assembled:
        warm_allocator()
        with ExitStack() as stack:
            stack.enter_context(taking_cores(self.trainer))
            if runner.processes.device.type == "cuda":
                stack.enter_context(without_tf32())
                stack.enter_context(repeatably())
            try:
                return pipeline.fit(Request(self.model, self.settings, self.run), data, runner)
            except KeyboardInterrupt:
                raise Interrupted(runner.best.cpu() if runner.best else None) from None

    def workers(self, cost: Cost) -> int | str:
        """A worker takes seconds to start, so brief work gets none unless they are named.

        A GPU, or a group of processes, is busy already, and gets none at all.
        """
        devices = [device.type for device in pick_devices(self.trainer, cost.brief)]
        if devices != ["cpu"] or self.trainer.nodes > 1:
            return 1
        return self.trainer.named("workers", 1 if cost.brief else AUTO)

    def _monitors(self, journal: Journal | None) -> list[Monitor]:
        monitors: list[Monitor] = []
        if self.folder and journal:
            resumed = self.run.resume and journal.marker.exists()
            monitors.append(TensorBoard(self.folder, resumed, self.run.overwrite))
            monitors.append(Checkpoints(self.folder / "checkpoints", journal))
        if self.loggers:
            monitors.append(UserLoggers(self.loggers))
        return monitors

    def _check_folder(self, identity: str) -> None:
        if self.folder is None:
            return
        marker = self.folder / folders.MARKER
        if resumed := self.run.resume and marker.is_file():
            require_same(identity, marker.read_text("utf-8", errors="replace"), self.folder)
        folders.check(self.folder, resumed or self.run.overwrite, folders.OF_A_RUN)

    def _as_python(self) -> str:
        usual = defaults("shared/run") | self.usual
        given = [f"{k}={v!r}" for k, v in (self.settings | self.run).items() if v != usual[k]]
        model = repr(self.model) if self.model in options("model") else "model"
        return f"su.fit({', '.join([model, 'rec', *given])})"


def _is_finished(folder: Path) -> bool:
    """A run that was to overwrite another leaves that one's files until its own end."""
    return (folder / METRICS_FILE).exists() and not (folder / folders.MARKER).exists()


def _listed(given: Any, path: str, name: str) -> list[Any]:
    if not given:
        return []
    kind = resolve_name(path)  # only now, since Lightning takes seconds to import
    items = list(given) if isinstance(given, Iterable) else [given]
    if wrong := [item for item in items if not isinstance(item, kind)]:
        raise InputError(f"{name} takes Lightning's {kind.__name__} objects, not {wrong[0]!r}.")
    return items
