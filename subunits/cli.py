"""The command line: a Hydra config in, a run's folder out."""

import os
import sys
import warnings
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from subunits import settings
from subunits.errors import InputError, SubunitsWarning

_GROUPS = ("model", "data", "trainer", "experiment")


def train(cfg: DictConfig) -> None:
    # Imported here, so that help and a mistyped key do not wait for torch.
    from subunits.api import Run
    from subunits.datasets import from_config
    from subunits.report.summary import print_scores

    config: Any = OmegaConf.to_container(cfg, resolve=True)
    model, data, trainer = (config.pop(group) for group in ("model", "data", "trainer"))
    out, progress = _folder(config.pop("out")), config.pop("progress")
    start, model = _starting_point(config, model, out)
    run = Run(start, model, config, settings.Settings(trainer), out)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        rec = from_config(data)
        print(rec, flush=True)
        result = run.fit(rec, progress, {"data": data, "init_from": cfg.init_from})
    print_scores(result.metrics)
    print(f"Run folder: {out}")


def _starting_point(config: dict[str, Any], model: dict[str, Any], out: Path) -> tuple[Any, Any]:
    """A model's name or the model to fine-tune, and its settings. Takes its keys from `config`."""
    from subunits.storage import load

    source, usual = config.pop("init_from"), settings.defaults("shared/tuning")
    tuning = {key: config.pop(key) for key in usual}
    if source is None:
        if tuning != usual:
            raise InputError(f"{', '.join(usual)} are for fine-tuning. Name a run with init_from=.")
        return model["name"], model
    path = Path(str(source)).expanduser()
    if out.resolve() in (path.resolve(), path.resolve().parent if path.is_file() else None):
        raise InputError("out is the folder of init_from, which must stay as it is. Name another.")
    # A setting that shapes a model is then refused by name, since the saved one is kept.
    given = settings.defaults("model", model["name"])
    return load(path), {k: v for k, v in model.items() if k not in given or v != given[k]} | tuning


def _folder(out: Any) -> Path:
    if out is None:
        raise InputError("out must name a folder for the run.")
    context = HydraConfig.get()
    if context.mode != RunMode.MULTIRUN:
        return Path(str(out))
    choices = context.runtime.choices
    return Path(context.sweep.dir) / f"{context.job.num}-{choices['model']}-{choices['data']}"


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    label = "Warning" if category is SubunitsWarning else category.__name__
    print(f"{label}: {message}", file=sys.stderr)


def _explain(error: Exception) -> str:
    """Hydra's complaint in the user's terms, where it is about a choice or a key."""
    if isinstance(error, MissingConfigException):
        group, _, name = (error.missing_cfg_file or "").partition("/")
        if group in _GROUPS:
            return str(settings.unknown(group, name, settings.options(group)))
    cause = error.__cause__
    if isinstance(cause, OmegaConfBaseException) and "not in struct" in str(cause):
        known = sorted(str(key) for key in getattr(cause, "parent_node", None) or [])
        return str(settings.unknown("setting", cause.full_key, known))
    return str(error).strip()


def main() -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and leaves the wording to us
    try:
        hydra.main(str(settings.CONF), "config", version_base="1.3")(train)()
    except (InputError, HydraException, OmegaConfBaseException) as error:
        sys.exit(f"Error: {_explain(error)}")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)
