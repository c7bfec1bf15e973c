"""Running a command under Hydra, so that a mistake ends in one message."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import hydra
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from subunits import settings
from subunits.errors import InputError, SubunitsWarning

_GROUPS = ("model", "data", "trainer", "experiment")
# With these, Hydra would instantiate what a given file names, or unpickle it.
_UNSAFE = ("--config-p", "--config-n", "-cp", "-cn", "--ex")


def launch(task: Callable[[DictConfig], None], config: str, usage: str) -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and leaves the wording to us
    with plain_errors():
        if unsafe := [word for word in sys.argv[1:] if word.startswith(_UNSAFE)]:
            raise InputError(
                f"{unsafe[0]} is not offered, since a config file could then run code. To fit a "
                "run again, use repeat=FOLDER."
            )
        if sys.argv[1:2] and "=" not in sys.argv[1] and not sys.argv[1].startswith(("-", "~")):
            raise InputError(
                f"{sys.argv[1]} is no key=value setting. For a file's command, run "
                "subunits-inspect on it."
            )
        if {"-h", "--help"} & set(sys.argv[1:]):
            print(_help(config, usage))
        else:
            hydra.main(str(settings.CONF), config, version_base="1.3")(task)()


def _help(config: str, usage: str) -> str:
    """Hydra's own takes twice as long, and offers conf/shared as a choice."""
    with hydra.initialize_config_dir(str(settings.CONF), version_base="1.3"):
        cfg = hydra.compose(config, [word for word in sys.argv[1:] if not word.startswith("-")])
    groups = _GROUPS if config == "config" else ("data", "trainer")
    choices = "\n".join(f"{group}: {', '.join(settings.options(group))}" for group in groups)
    return f"{usage}\n{choices}\n\nThe settings (times are seconds):\n\n{OmegaConf.to_yaml(cfg)}"


@contextmanager
def plain_errors() -> Iterator[None]:
    """Warnings as single lines, and an exit in place of a traceback."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            yield
    except (InputError, HydraException, OmegaConfBaseException) as error:
        sys.exit(f"Error: {_explain(error)}")
    except KeyboardInterrupt as stop:
        print("Interrupted.", *getattr(stop, "__notes__", []), file=sys.stderr)
        sys.exit(130)


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    label = "Warning" if category is SubunitsWarning else category.__name__
    print(f"{label}: {message}", file=sys.stderr)


def _explain(error: Exception) -> str:
    """Hydra's complaint in the user's terms, where it is about a choice or a key."""
    if isinstance(error, MissingConfigException):
        group, _, name = (error.missing_cfg_file or "").partition("/")
        if group in _GROUPS:
            return str(settings.unknown(group, name, settings.options(group)))
        if name in ("launcher/joblib", "launcher/submitit_local", "launcher/submitit_slurm"):
            plugin = f"hydra-{name.removeprefix('launcher/').partition('_')[0]}-launcher"
            return f"That launcher is not installed. Install it with: pip install {plugin}"
    cause = error.__cause__
    if isinstance(cause, OmegaConfBaseException) and "not in struct" in str(cause):
        known = sorted(str(key) for key in getattr(cause, "parent_node", None) or [])
        key = str(cause.full_key)
        return _misplaced(key) or str(settings.unknown("setting", key, known))
    return str(error).strip()


def _misplaced(key: str) -> str | None:
    """The remedy for a real key that lacks its prefix, or its choice of data."""
    of_files = settings.defaults("data", "file")
    if key.startswith("data.") and key.removeprefix("data.") in of_files:
        return f"{key} is a setting of data=file. Add that."
    groups = {"model": settings.defaults("model", "auto"), "data": of_files}
    group = next((group for group, keys in groups.items() if key in keys), None)
    return group and f"There is no setting {key!r}. Did you mean {group}.{key}?"
