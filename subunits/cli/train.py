"""`subunits-train`: a Hydra config in, a run's folder out."""

import os
import shlex
import sys
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from subunits import settings
from subunits.cli import configs, names, sweep
from subunits.cli.shell import importing, launch, plain_errors, run_folder
from subunits.errors import InputError, Interrupted
from subunits.io import folders, records

_USAGE = """Fit a subunit model to a stimulus and spikes.

  subunits-train model=nim data=v1
  subunits-train model=nim data=file data.path=cell.npz model.window=0.3 out=runs/cell
  subunits-train model=network data=file 'sessions=[monday.npz,tuesday.npz]'
  subunits-train -m model=glm,gqm,nim data=rust2005
"""
_OPTUNA = "hydra/sweeper=optuna"
_MAY_BE_SOLVED = ("ln", "glm")  # directly, and then without Lightning
_HOUSEKEEPING = ("out=", "overwrite=", "resume=", "progress=", "hydra.", "hydra/")


def main() -> None:
    sweep.Summary.failures = 0
    if _OPTUNA in sys.argv and not any(w.startswith("hydra.sweeper.direction") for w in sys.argv):
        sys.argv.insert(sys.argv.index(_OPTUNA) + 1, "hydra.sweeper.direction=maximize")
    launch(_task, "config", _USAGE)
    if sweep.Summary.failures:
        raise SystemExit(f"Error: {sweep.Summary.failures} run(s) of the sweep failed.")


@plain_errors()
def _task(cfg: DictConfig) -> float:
    """Return the validation score, for a sweeper to maximise."""
    context = HydraConfig.get()
    words = [word for word in context.overrides.task if not word.startswith(_HOUSEKEEPING)]
    config = names.as_dictionary(cfg)
    config["out"] = run_folder(config["out"])
    if config["out"] is None:
        raise InputError("out must name a folder for the run.")
    named = any(word.startswith("out=") for word in context.overrides.task)
    if config["resume"] and not named and not Path(str(config["out"])).exists():
        raise InputError("resume needs out=, the folder of the run to continue.")
    if context.mode == RunMode.MULTIRUN:
        return sweep.run_one(train, config, words, context)
    return train(config, words)


def train(config: dict[str, Any], words: list[str], quiet: bool = False) -> float:
    """Fit what `config` says, and return the validation score. `words` are what the user typed."""
    out, progress, export = Path(str(config.pop("out"))), *map(config.pop, ("progress", "export"))
    settings.RULES["export"].check("export", export)
    follower = int(os.environ.get("LOCAL_RANK", 0)) > 0  # under DDP, the first process reports
    if (repeated := config.pop("repeat")) is not None:
        config |= _winning(Path(str(repeated)).expanduser(), words)
    model, data, trainer, source = map(config.pop, ("model", "data", "trainer", "init_from"))
    tuning = {key: config.pop(key) for key in settings.defaults("shared/tuning")}
    saved = {"data": configs.inert(data), "init_from": source}
    sessions = configs.data_configs(config.pop("sessions"), data)
    if None not in sessions:
        saved["sessions"] = {name: configs.inert(keys) for name, keys in sessions.items()}

    # What can be wrong is checked before torch is imported, which takes seconds.
    made_by_user = source is None and configs.TARGET in model
    if not made_by_user:
        _check_model(model, config, tuning, fresh=source is None)
    settings.override(settings.defaults("shared/trainer"), trainer, "trainer")
    if source is None:
        folders.claim_for_run(out, config)
    if export:
        folders.claim(out, True, [f"results.{export}"])

    rec = configs.load(sessions, quiet or follower)
    if made_by_user:
        start, keys = configs.user_model(model, rec, config["seed"])
        keys, saved["made_by"] = tuning | keys, configs.inert(model)
    elif source is not None:
        # A setting that shapes a model is then refused by name, since the saved one is kept.
        changed = settings.changed(model, settings.defaults("model", model["name"]))
        start, keys = _source_model(source, out), changed | tuning
    else:
        start, keys = model["name"], model
    with importing():
        from subunits.report.summary import print_scores
        from subunits.run import Run

        if start not in _MAY_BE_SOLVED:  # it imports faster here than in the fit
            import_module("subunits.training.trainer")

    run = Run(start, keys | config, trainer, out)
    flags = (f"--config-dir={folder}" for folder in configs.config_dirs())
    command = shlex.join(["subunits-train", *words, *flags])
    try:
        result = run.fit(rec, progress and not (quiet or follower), saved, command)
    except Interrupted as stop:
        kept = "" if stop.model is None else f"The best model so far is in {out / 'checkpoints'}. "
        stop.add_note(f"{kept}Continue with resume=true out={out}.")
        raise
    if export and not follower:
        folders.write(out.expanduser(), {f"results.{export}": partial(result.export, rec=rec)})
    if not (quiet or follower):
        print_scores(result.metrics)
        print(f"Run folder: {out}")
    return records.gain(result.metrics["val"])


def _check_model(model: dict, run: dict, tuning: dict, fresh: bool) -> None:
    """Refuse wrong keys of a built-in family. Those of a model to fine-tune are checked later."""
    if "name" not in model:
        raise InputError(f"A model config needs a {configs.TARGET} to call, or a built-in name.")
    usual = settings.defaults("model", model["name"])
    if fresh:
        settings.split_settings(model | run, usual, model["name"])
        if tuning != settings.defaults("shared/tuning"):
            listed = ", ".join(tuning)
            raise InputError(f"{listed} are for fine-tuning. Name a run with init_from=.")


def _source_model(source: Any, out: Path) -> Any:
    from subunits.io.storage import load

    path = Path(str(source)).expanduser().resolve()
    if out.expanduser().resolve() == (path.parent if path.is_file() else path):
        raise InputError("out is the folder of init_from, which must stay as it is. Name another.")
    return load(path)


def _winning(folder: Path, words: list[str]) -> dict[str, Any]:
    """A finished run's config, with the values that its search chose."""
    if extra := [word for word in words if not word.startswith(("repeat=", "trainer", "export="))]:
        raise InputError(f"repeat takes its settings from the run, so leave out {extra[0]}.")
    config, metrics = records.read_config(folder), records.read_metrics(folder)
    data = config["data"] if isinstance(config.get("data"), dict) else {}
    if not (metrics.get("family") and data.keys() & {"name", "function"}):
        raise InputError(
            "repeat needs a run of one named model, made on the command line. For others, pass "
            "`chosen` from metrics.json to su.fit."
        )
    if data.keys() & {configs.TARGET, "function"}:
        raise InputError(
            "That run's data came from a function of your own, and a saved config never runs "
            f"code. Repeat its command instead, with its --config-dir: {metrics.get('command')}"
        )
    try:
        usual = settings.defaults("model", metrics["family"])
        model = {key: config["model"].get(key, value) for key, value in usual.items()}
        model |= metrics["chosen"] | {"name": metrics["family"]}
        run = settings.defaults("shared/run").keys() - {"overwrite", "resume"}
        found = {key: config[key] for key in run if key in config}  # an older run has fewer
        return found | {"model": model, "data": data}
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The config.yaml or metrics.json in {folder} lacks {error}.") from None
