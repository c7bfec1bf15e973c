"""Saved models of earlier formats, brought to the present one in memory as they are read."""

from collections.abc import Mapping
from typing import Any

import numpy as np

Description = dict[str, Any]  # {"layer": name, "arguments": {...}}


def from_format_1(model: Description, metrics: Mapping[str, Any]) -> None:
    """Edit a model's description in place. `metrics` are those of its run, if it has one."""
    for drift in find_arguments(model, "Drift").values():
        # It does not know its recording, and an unknown time stood for the middle.
        tents = drift["tents"]
        centres = np.linspace(-1, 1, tents + 2)[1:-1]
        drift["level"] = [0, *(1 - np.abs(centres) * (tents + 1) / 2).clip(min=0)]
    for network in find_arguments(model, "Network").values():
        for core in (core["arguments"] for core in network["cores"]):
            if "psc" in core:  # it ran last, and layers now run in the order of the arguments
                core["psc"] = core.pop("psc")
    if "gaze" in metrics:
        _add_gaze(model, metrics["gaze"])


def _add_gaze(model: Description, gaze: Mapping[str, Any]) -> None:
    if model["layer"] == "Sessions":
        sessions = model["arguments"]
        for name, session in zip(sessions["names"], sessions["models"], strict=True):
            _add_gaze(session, gaze[name])
        return
    calibration = {"offset": gaze["gaze_offset"], "scale": gaze["gaze_scale"]}
    for preprocess in find_arguments(model, "Preprocess", "Resampled").values():
        preprocess["gaze"] = {"layer": "GazeCalibration", "arguments": calibration}


def find_arguments(tree: Any, *kinds: str, path: str = "") -> dict[str, dict[str, Any]]:
    """Return the arguments of every layer of these kinds, by the prefix of its tensors' names."""
    found = {}
    if isinstance(tree, dict) and "layer" in tree:
        found = {path: tree["arguments"]} if tree["layer"] in kinds else {}
        tree = tree["arguments"]
    if isinstance(tree, dict | list):
        for name, branch in tree.items() if isinstance(tree, dict) else enumerate(tree):
            found |= find_arguments(branch, *kinds, path=f"{path}{name}.")
    return found
