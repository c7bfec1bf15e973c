"""`subunits-train`: a Hydra config in, a run's folder out."""

import os
import shlex
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from subunits import records, settings
from subunits.cli import sweep
from subunits.cli.shell import launch, plain_errors
from subunits.errors import InputError, Interrupted

_USAGE = """Fit a subunit model to a stimulus and spikes.

  subunits-train model=nim data=v1
  subunits-train model=nim data=file data.path=cell.npz model.window=0.3 out=runs/cell
  subunits-train -m model=glm,gqm,nim data=rust2005
"""
_HOUSEKEEPING = ("out=", "overwrite=", "resume=", "progress=", "hydra.", "hydra/")


def main() -> None:
    sweep.Summary.failures = 0
    launch(_task, "config", _USAGE)
    if sweep.Summary.failures:
        raise SystemExit(f"Error: {sweep.Summary.failures} run(s) of the sweep failed.")


def _task(cfg: DictConfig) -> None:
    context = HydraConfig.get()
    words = [word for word in context.overrides.task if not word.startswith(_HOUSEKEEPING)]
    with plain_errors():
        config: Any = OmegaConf.to_container(cfg, resolve=True)
        if config["out"] is None:
            raise InputError("out must name a folder for the run.")
        named = any(word.startswith("out=") for word in context.overrides.task)
        if config["resume"] and not named and not Path(str(config["out"])).exists():
            raise InputError("resume needs out=, the folder of the run to continue.")
        if context.mode == RunMode.MULTIRUN:
            sweep.run_one(train, config, words, context)
        else:
            train(config, words)


def train(config: dict[str, Any], words: list[str], quiet: bool = False) -> None:
    """`words` are the overrides that the user typed."""
    out, progress, export = (config.pop(key) for key in ("out", "progress", "export"))
    settings.RULES["export"].check("export", export)
    out, quiet = Path(str(out)), quiet or int(os.environ.get("LOCAL_RANK", 0)) > 0
    if (repeated := config.pop("repeat")) is not None:
        config |= _winning(Path(str(repeated)).expanduser(), words)
    model, data, trainer, source = (
        config.pop(k) for k in ("model", "data", "trainer", "init_from")
    )
    tuning = {key: config.pop(key) for key in settings.defaults("shared/tuning")}
    start, own = _starting_point(model, source, tuning, out)

    from subunits.api import Run
    from subunits.datasets import from_config
    from subunits.report.summary import print_scores

    run = Run(start, own | config, trainer, out)
    rec = from_config(data)
    if not quiet:
        print(rec, flush=True)
    command = shlex.join(["subunits-train", *words])
    try:
        result = run.fit(rec, progress and not quiet, {"data": data, "init_from": source}, command)
    except Interrupted as stop:
        kept = f"The best model so far is in {out / 'checkpoints'}. " * (stop.model is not None)
        stop.add_note(f"{kept}Continue with resume=true out={out}.")
        raise
    if export and not int(os.environ.get("LOCAL_RANK", 0)):
        result.export(out / f"results.{export}", rec)
    if not quiet:
        print_scores(result.metrics)
        print(f"Run folder: {out}")


def _starting_point(
    model: dict[str, Any], source: Any, tuning: dict[str, Any], out: Path
) -> tuple[Any, dict[str, Any]]:
    """A model's name or the model to fine-tune, and its settings."""
    if source is None:
        if tuning != settings.defaults("shared/tuning"):
            raise InputError(
                f"{', '.join(tuning)} are for fine-tuning. Name a run with init_from=."
            )
        return model["name"], model
    from subunits.storage import load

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
        metrics.get("family") and isinstance(config.get("data"), dict) and "name" in config["data"]
    ):
        raise InputError(
            "repeat needs a run of one named model, made on the command line. For others, pass "
            "`chosen` from metrics.json to su.fit."
        )
    try:
        usual = settings.defaults("model", metrics["family"])
        model = {key: config["model"].get(key, value) for key, value in usual.items()}
        model |= metrics["chosen"] | {"name": metrics["family"]}
        return {key: config[key] for key in ("seed", "val", "test", "data")} | {"model": model}
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The config.yaml or metrics.json in {folder} lacks {error}.") from None
