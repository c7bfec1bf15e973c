"""Saved models of earlier formats, brought to the present one in memory as they are read."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

Description = dict[str, Any]  # {"layer": name, "arguments": {...}}


def from_format_1(model: Description, metrics: Mapping[str, Any]) -> None:
    """Edit a model's description in place. `metrics` are those of its run, if it has one."""
    for drift in _arguments_of(model, "Drift"):
        # It does not know its recording, and an unknown time stood for the middle.
        tents = drift["tents"]
        centres = np.linspace(-1, 1, tents + 2)[1:-1]
        drift["level"] = [0, *(1 - np.abs(centres) * (tents + 1) / 2).clip(min=0)]
    for network in _arguments_of(model, "Network"):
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
    for preprocess in _arguments_of(model, "Preprocess", "Resampled"):
        preprocess["gaze"] = {"layer": "GazeCalibration", "arguments": calibration}


def _arguments_of(tree: Any, *kinds: str) -> Iterator[dict[str, Any]]:
    """Yield the arguments of every layer of these kinds, at any depth."""
    if isinstance(tree, dict):
        if tree.get("layer") in kinds:
            yield tree["arguments"]
        tree = list(tree.values())
    if isinstance(tree, list):
        for branch in tree:
            yield from _arguments_of(branch, *kinds)
