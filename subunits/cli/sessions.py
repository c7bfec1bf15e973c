"""`sessions=`: several files or data configs, as the recordings of one fit."""

import glob
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import hydra
from omegaconf import OmegaConf

from subunits import settings
from subunits.cli import extensions
from subunits.errors import InputError


def data_configs(sessions: Any, common: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """By name. An entry is a file, a pattern of files, a data config's name, or keys of `data`."""
    if isinstance(sessions, Mapping):
        named = [(str(name), entry) for name, entry in sessions.items()]
    else:
        listed = sessions if isinstance(sessions, list) else [sessions]
        entries = [found for entry in listed for found in _matches(entry)]
        names = [_name(entry, common) for entry in entries]
        apart = len(set(names)) == len(names)
        named = [(name if apart else f"{n}_{name}", entries[n]) for n, name in enumerate(names)]
    if not named:
        raise InputError("sessions must list one file or data config, or more.")
    return {name: _config(entry, common) for name, entry in named}


def _matches(entry: Any) -> list[Any]:
    if not isinstance(entry, str) or Path(entry).expanduser().exists():
        return [entry]
    return sorted(glob.glob(str(Path(entry).expanduser()))) or [entry]  # noqa: PTH207


def _name(entry: Any, common: Mapping[str, Any]) -> str:
    if isinstance(entry, Mapping):
        entry = entry.get("path") or entry.get("name") or common.get("name", "session")
    return Path(str(entry[0] if isinstance(entry, list) else entry)).stem


def _config(entry: Any, common: Mapping[str, Any]) -> dict[str, Any]:
    """The `data.` keys apply to every session of their kind."""
    if not isinstance(entry, Mapping):
        own = [
            path.stem for folder in extensions.config_dirs() for path in folder.glob("data/*.yaml")
        ]
        is_config = entry in (*settings.options("data"), *own)
        entry = {"name": entry} if is_config else {"path": str(entry)}
    name = entry.get("name", "file" if "path" in entry else common.get("name"))
    if name == common.get("name"):
        return {**common, **entry}
    config: Any = OmegaConf.to_container(
        hydra.compose("config", [f"data={name}"]).data, resolve=True
    )
    return config | {key: value for key, value in entry.items() if key != "name"}
