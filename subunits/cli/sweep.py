"""Hydra's multirun: a folder for each run, which may fail alone, and one table at the end."""

import hashlib
import json
import math
import multiprocessing
import re
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from subunits import settings
from subunits.cli.shell import plain_errors
from subunits.errors import InputError
from subunits.io import folders, records

_JOB_FILE = "job.json"
_JOBS = f"*{'[0-9a-f]' * 8}/{_JOB_FILE}"


def run_one(
    train: Callable[..., float], config: dict[str, Any], words: list[str], hydra: Any
) -> float:
    """Fit one run of a sweep, and return its validation score, or −∞ if it fails."""
    from subunits.io.storage import write_atomically

    if "minimize" in str(hydra.sweeper.get("direction")):
        raise InputError("A run gives a score to raise. Set hydra.sweeper.direction=maximize.")
    folder, score = _folder(Path(hydra.sweep.dir), words), -math.inf
    config["trainer"] |= _own_device(config["trainer"], hydra.job.num)
    # joblib shares the cores out by itself; submitit leaves that to the job.
    if "cpus_per_task" in hydra.launcher and config["trainer"]["threads"] == "auto":
        config["trainer"]["threads"] = hydra.launcher.cpus_per_task or 1
    job: dict[str, Any] = {"settings": words, "error": "It did not finish."}
    write_atomically(folder / _JOB_FILE, json.dumps(job))
    try:
        resumed = config | {"out": folder, "resume": not config["overwrite"]}
        score = train(resumed, words, quiet=True)
        job["error"] = None
    except InputError as error:
        job["error"] = str(error)
    except Exception as error:
        traceback.print_exc()
        job["error"] = f"{type(error).__name__}: {error}"
    write_atomically(folder / _JOB_FILE, json.dumps(job))
    return score


def _own_device(trainer: dict[str, Any], job: int) -> dict[str, Any]:
    """Workers take the GPUs in turn: all of them, or those that `devices` lists."""
    from subunits.training.devices import pick_devices

    given = settings.override(settings.defaults("shared/trainer"), trainer, "trainer")
    listed = isinstance(given.devices, list)
    if given.nodes != 1 or not (listed or given.devices == 1):
        raise InputError("A sweep gives each run one device. Leave out trainer=ddp, or -m.")
    pool = pick_devices(given if listed else settings.Settings(given | {"devices": settings.AUTO}))
    # By worker where there are workers, since their jobs end at different times.
    worker = re.search(r"-(\d+)$", multiprocessing.current_process().name)
    device = pool[(int(worker[1]) - 1 if worker else job) % len(pool)]
    return {"devices": [device.index]} if device.type == "cuda" else {}


def _folder(sweep: Path, words: list[str]) -> Path:
    """Named after the run's settings, so that a longer sweep finds the runs that are done."""
    label = re.sub(r"[^\w=.,-]+", "_", ",".join(w for w in words if "path=" not in w))[-80:]
    digest = hashlib.sha256(" ".join(sorted(words)).encode()).hexdigest()[:8]
    return next(sweep.glob(f"*{digest}"), sweep / f"{label}-{digest}".lstrip(".-"))


class Summary(Callback):
    """Checks a sweep's folder, and ends with its table. conf/config.yaml hands it to Hydra."""

    failures = 0

    @plain_errors()  # Hydra would go on after any error but an exit
    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        folder = folders.claim(str(config.hydra.sweep.dir), True, folders.OF_A_SWEEP)
        if (folder / records.METRICS_FILE).exists() or (folder / folders.MARKER).exists():
            raise InputError(f"{folder} holds a run that is no sweep's. Choose another folder.")

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        from subunits.report.sweep import summarise_sweep

        folder = Path(config.hydra.sweep.dir)
        jobs = {p.parent: json.loads(p.read_text("utf-8")) for p in folder.glob(_JOBS)}
        Summary.failures = sum(job["error"] is not None for job in jobs.values())
        if jobs:
            summarise_sweep(folder, jobs)
