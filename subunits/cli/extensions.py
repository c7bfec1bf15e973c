"""A user's own data loaders and models, which a config in `--config-dir` names by `_target_`.

This imports and calls the user's code. Nothing here is reached from a run's saved config.yaml.
"""

import inspect
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hydra.utils
from hydra.core.hydra_config import HydraConfig

from subunits import settings
from subunits.errors import InputError

if TYPE_CHECKING:
    from subunits.data.recording import Recording

TARGET = "_target_"


def config_dirs() -> list[Path]:
    sources = HydraConfig.get().runtime.config_sources if HydraConfig.initialized() else []
    return [Path(source.path) for source in sources if source.provider == "command-line"]


def find(config: Mapping[str, Any], *given: Any) -> Callable[..., Any]:
    """The function that a config names, with the config's other keys as its keywords."""
    for own in config_dirs():  # after the installed packages, so that no file stands in for one
        sys.path += [str(p) for p in (own, own.parent, Path.cwd()) if str(p) not in sys.path]
    try:
        function = hydra.utils.get_object(str(config[TARGET]))
    except (ImportError, ValueError) as error:
        cause = " ".join(str(error.__cause__ or error).split())
        raise InputError(
            f"Cannot import {TARGET} {config[TARGET]}: {cause}. Its module must be installed, or "
            "lie in or beside the --config-dir."
        ) from None
    keywords = {key: value for key, value in config.items() if key not in (TARGET, "name")}
    try:
        inspect.signature(function).bind(*given, **keywords)
    except TypeError as error:
        raise InputError(f"{config[TARGET]} does not take its config's keys: {error}.") from None
    return lambda *arguments: function(*arguments, **keywords)


def load_data(config: Mapping[str, Any]) -> "Recording":
    from subunits.data.recording import Recording

    if TARGET not in config:
        if "name" not in config:
            raise InputError(f"A data config needs a {TARGET} to call, or a built-in name.")
        if config["name"] == "file":  # without waiting for what the simulated cells import
            from subunits.io.reading.files import read_config

            return read_config(config)
        from subunits.datasets import from_config

        return from_config(config)
    if not isinstance(rec := find(config)(), Recording):
        raise InputError(
            f"{config[TARGET]} must return a subunits.Recording, not {type(rec).__name__}."
        )
    return rec


def own_model(config: Mapping[str, Any]) -> tuple[Callable[..., Any], dict[str, Any]]:
    """The function that makes the model from a recording, and the keys that say how to fit it."""
    fitting = {key: value for key, value in config.items() if key in settings.module_defaults()}
    return find({k: v for k, v in config.items() if k not in fitting}, "rec"), fitting


def inert(config: Mapping[str, Any]) -> dict[str, Any]:
    """For the run's config.yaml, where the function's name is only a record."""
    return {"function" if key == TARGET else key: value for key, value in config.items()}
