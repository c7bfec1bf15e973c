"""Hydra's multirun: a folder for each run, which may fail alone, and one table at the end."""

import hashlib
import json
import re
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from subunits.errors import InputError

_JOB_FILE = "job.json"


def run_one(
    train: Callable[..., None], config: dict[str, Any], words: list[str], hydra: Any
) -> None:
    from subunits.storage import write_atomically

    folder = _folder(Path(hydra.sweep.dir), words)
    if config["trainer"]["devices"] != 1 or config["trainer"]["nodes"] != 1:
        raise InputError("A sweep gives each run one device. Leave out trainer=ddp, or -m.")
    # joblib shares the cores out by itself; submitit leaves that to the job.
    if "cpus_per_task" in hydra.launcher and config["trainer"]["threads"] == "auto":
        config["trainer"]["threads"] = hydra.launcher.cpus_per_task or 1
    job: dict[str, Any] = {"settings": words, "error": "It did not finish."}
    write_atomically(folder / _JOB_FILE, json.dumps(job))
    try:
        train(config | {"out": folder, "resume": not config["overwrite"]}, words, quiet=True)
        job["error"] = None
    except InputError as error:
        job["error"] = str(error)
    except Exception as error:
        traceback.print_exc()
        job["error"] = f"{type(error).__name__}: {error}"
    write_atomically(folder / _JOB_FILE, json.dumps(job))


def _folder(sweep: Path, words: list[str]) -> Path:
    """Named after the run's settings, so that a longer sweep finds the runs that are done."""
    taken = [n for n in ("metrics.json", "report.html", "summary.csv") if (sweep / n).exists()]
    if taken and not any(sweep.glob(f"*/{_JOB_FILE}")):
        raise InputError(f"{sweep} holds a {taken[0]} that is no sweep's. Choose another folder.")
    label = re.sub(r"[^\w=.,-]+", "_", ",".join(w for w in words if "path=" not in w))[-80:]
    digest = hashlib.sha256(" ".join(sorted(words)).encode()).hexdigest()[:8]
    return next(sweep.glob(f"*{digest}"), sweep / f"{label}-{digest}".lstrip(".-"))


class Summary(Callback):
    failures = 0

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        from subunits.report.sweep import summarise_sweep

        folder = Path(config.hydra.sweep.dir)
        jobs = {p.parent: json.loads(p.read_text()) for p in folder.glob(f"*/{_JOB_FILE}")}
        Summary.failures = summarise_sweep(folder, jobs) if jobs else 0
