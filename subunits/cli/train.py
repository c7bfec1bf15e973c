"""`subunits-train`: a Hydra config in, a run's folder out."""

import os
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from subunits import settings
from subunits.cli import extensions, sweep
from subunits.cli.sessions import data_configs
from subunits.cli.shell import importing, launch, plain_errors, run_folder
from subunits.errors import InputError, Interrupted
from subunits.io import records

_USAGE = """Fit a subunit model to a stimulus and spikes.

  subunits-train model=nim data=v1
  subunits-train model=nim data=file data.path=cell.npz model.window=0.3 out=runs/cell
  subunits-train model=network data=file 'sessions=[monday.npz,tuesday.npz]'
  subunits-train -m model=glm,gqm,nim data=rust2005
"""
_OPTUNA = "hydra/sweeper=optuna"
_HOUSEKEEPING = ("out=", "overwrite=", "resume=", "progress=", "hydra.", "hydra/")


def main() -> None:
    sweep.Summary.failures = 0
    if _OPTUNA in sys.argv and not any(w.startswith("hydra.sweeper.direction") for w in sys.argv):
        sys.argv.insert(sys.argv.index(_OPTUNA) + 1, "hydra.sweeper.direction=maximize")
    launch(_task, "config", _USAGE)
    if sweep.Summary.failures:
        raise SystemExit(f"Error: {sweep.Summary.failures} run(s) of the sweep failed.")


def _task(cfg: DictConfig) -> float:
    """Gives the validation score, for a sweeper to maximise."""
    context = HydraConfig.get()
    words = [word for word in context.overrides.task if not word.startswith(_HOUSEKEEPING)]
    with plain_errors():
        config: Any = OmegaConf.to_container(cfg, resolve=True)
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
    """Gives the validation score. `words` are the overrides that the user typed."""
    out, progress, export = (config.pop(key) for key in ("out", "progress", "export"))
    settings.RULES["export"].check("export", export)
    out, quiet = Path(str(out)), quiet or int(os.environ.get("LOCAL_RANK", 0)) > 0
    if (repeated := config.pop("repeat")) is not None:
        config |= _winning(Path(str(repeated)).expanduser(), words)
    model, data, trainer, source = (
        config.pop(k) for k in ("model", "data", "trainer", "init_from")
    )
    tuning = {key: config.pop(key) for key in settings.defaults("shared/tuning")}
    saved = {"data": extensions.inert(data), "init_from": source}
    each = None if (listed := config.pop("sessions")) is None else data_configs(listed, data)
    if each:
        saved["sessions"] = {name: extensions.inert(own) for name, own in each.items()}
    # What can be wrong is checked before torch is imported, which takes seconds.
    if source is None and "name" in model and extensions.TARGET not in model:
        settings.split_settings(
            model | config, settings.defaults("model", model["name"]), model["name"]
        )
    settings.override(settings.defaults("shared/trainer"), trainer, "trainer")
    if source is None:
        records.claim(out, config["overwrite"] or config["resume"])
    recs = {name: extensions.load_data(own) for name, own in (each or {"": data}).items()}
    rec = recs if each else recs[""]
    if not quiet:
        print(*recs.values(), sep="\n", flush=True)
    if extensions.TARGET in model and source is None:
        make, own = extensions.own_model(model)
        start, own = _seeded(make, next(iter(recs.values())), config["seed"]), tuning | own
        saved["made_by"] = extensions.inert(model)
    else:
        start, own = _starting_point(model, source, tuning, out)

    with importing():
        from subunits.report.summary import print_scores
        from subunits.run import Run

    run = Run(start, own | config, trainer, out)
    command = shlex.join(
        ["subunits-train", *words, *(f"--config-dir={d}" for d in extensions.config_dirs())]
    )
    try:
        result = run.fit(rec, progress and not quiet, saved, command)
    except Interrupted as stop:
        kept = (
            f"The best model so far is in {out / 'checkpoints'}. " if stop.model is not None else ""
        )
        stop.add_note(f"{kept}Continue with resume=true out={out}.")
        raise
    if export and not int(os.environ.get("LOCAL_RANK", 0)):
        result.export(out / f"results.{export}", rec)
    if not quiet:
        print_scores(result.metrics)
        print(f"Run folder: {out}")
    return records.gain(result.metrics["val"])


def _seeded(make: Callable[..., Any], rec: Any, seed: Any) -> Any:
    import torch

    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(settings.RULES["seed"].check("seed", seed))
        return make(rec)


def _starting_point(
    model: dict[str, Any], source: Any, tuning: dict[str, Any], out: Path
) -> tuple[Any, dict[str, Any]]:
    """A model's name or the model to fine-tune, and its settings."""
    if "name" not in model:
        raise InputError(f"A model config needs a {extensions.TARGET} to call, or a built-in name.")
    if source is None:
        if tuning != settings.defaults("shared/tuning"):
            raise InputError(
                f"{', '.join(tuning)} are for fine-tuning. Name a run with init_from=."
            )
        return model["name"], model
    from subunits.io.storage import load

    path = Path(str(source)).expanduser().resolve()
    if out.expanduser().resolve() == (path.parent if path.is_file() else path):
        raise InputError("out is the folder of init_from, which must stay as it is. Name another.")
    # A setting that shapes a model is then refused by name, since the saved one is kept.
    usual = settings.defaults("model", model["name"])
    return load(path), {k: v for k, v in model.items() if k not in usual or v != usual[k]} | tuning


def _winning(folder: Path, words: list[str]) -> dict[str, Any]:
    """A finished run's config, with the values that its search chose."""
    if extra := [word for word in words if not word.startswith(("repeat=", "trainer", "export="))]:
        raise InputError(f"repeat takes its settings from the run, so leave out {extra[0]}.")
    config, metrics = records.read_config(folder), records.read_metrics(folder)
    if not (
        metrics.get("family")
        and isinstance(config.get("data"), dict)
        and config["data"].keys() & {"name", "function"}
    ):
        raise InputError(
            "repeat needs a run of one named model, made on the command line. For others, pass "
            "`chosen` from metrics.json to su.fit."
        )
    if config["data"].keys() & {extensions.TARGET, "function"}:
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
        return found | {"model": model, "data": config["data"]}
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The config.yaml or metrics.json in {folder} lacks {error}.") from None
