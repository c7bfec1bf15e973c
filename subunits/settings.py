"""Settings and their defaults, read from the same YAML files that the command line composes."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from subunits.errors import InputError

AUTO = "auto"

_HERE = Path(__file__).parent
# A wheel holds conf/ inside the package; a checkout, beside it.
CONF = _HERE / "conf" if (_HERE / "conf").is_dir() else _HERE.parent / "conf"


@dataclass(frozen=True)
class Rule:
    """The values that a setting may take: a kind of number within limits, or some words."""

    number: type | None = None
    least: float = 0
    most: float = math.inf
    words: tuple[Any, ...] = ()
    above: bool = False  # `least` itself is not allowed
    listing: str = ""  # what a list holds, where one is allowed; its user checks the entries
    text: bool = False  # whether any text is allowed
    by_name: bool = False  # whether a dictionary may hold one for each session or covariate
    lags: bool = False  # whether a first and a last lag are allowed

    def check(self, key: str, value: Any) -> Any:
        """Return the value as a plain Python one, or raise an `InputError` that names `key`."""
        if self.by_name and isinstance(value, Mapping):
            one = replace(self, by_name=False)
            return {str(name): one.check(f"{key} of {name}", v) for name, v in value.items()}
        if self.lags and isinstance(value, list | tuple) and len(value) == 2:
            first, last = (Rule(float, -math.inf).check(f"Each lag of {key}", v) for v in value)
            if last <= first:
                raise InputError(
                    f"{key}={list(value)} must end after it begins. Give the first lag and then "
                    "the last, in seconds, such as [-0.4,0.25]."
                )
            return [first, last] if first else last
        if self.listing and isinstance(value, list | tuple | range):
            return _plain(value)
        if self.text and isinstance(value, str):
            return value
        if any(type(value) is type(word) and value == word for word in self.words):
            return value
        kind = Integral if self.number is int else Real
        timed = type(value).__name__ == "timedelta64"  # which counts as a whole number
        if self.number and isinstance(value, kind) and not (isinstance(value, bool) or timed):
            number = self.number(value)
            inside = self.least <= number <= self.most and math.isfinite(number)
            if inside and not (self.above and number == self.least):
                return number
        raise InputError(f"{key} must be {self}, but it is {value!r}.")

    def __str__(self) -> str:
        options = ["null" if word is None else str(word).lower() for word in self.words]
        if self.number:
            limits = f"above {self.least:g}" if self.above else f"from {self.least:g}"
            if self.most < math.inf:
                limits += f" to {self.most:g}"
            elif not self.above:
                limits += " up"
            options.insert(0, f"a {('whole ' if self.number is int else '')}number {limits}")
        if self.text and not self.listing:
            options.append("a name")
        if self.lags:
            options.append("a first and a last lag")
        return " or ".join([*options, *([f"a list of {self.listing}"] if self.listing else [])])


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return int(value) if isinstance(value, Integral) else value


def lag_range(window: Any) -> tuple[float, float]:
    """Return a window's first and last lag, in seconds. One number x stands for (0, x)."""
    return (window[0], window[1]) if isinstance(window, list | tuple) else (0.0, window)


def causal_window(window: Any, dt: float, upsample: int = 1) -> tuple[int, float]:
    """Return the frames by which to shift a stimulus, and the seconds that a filter then lasts.

    A first lag between two frames goes to the earlier one, so that the whole window is covered.
    """
    first, last = lag_range(window)
    ahead = -(round(first * upsample / dt) // upsample)
    return ahead, max(last + ahead * dt, dt / upsample / 2)


def choice(*words: Any) -> Rule:
    return Rule(words=words)


_FLAG = choice(True, False)
_AMOUNT = Rule(float, words=(AUTO,))
_COUNT = Rule(int, words=(AUTO,))
_SIZE = Rule(int, 1, words=(AUTO,))
_VOLTAGE = Rule(float, -200, 200)

RULES: dict[str, Rule] = {
    "seed": Rule(int, 0, 2**32 - 1),
    "val": Rule(float, 0, 0.9, words=(AUTO,), above=True, listing="trials", by_name=True),
    "test": Rule(float, 0, 0.9, words=(AUTO,), listing="trials", by_name=True),
    "split_by": choice("trials", "stimuli"),
    "overwrite": _FLAG,
    "resume": _FLAG,
    "accelerator": choice(AUTO, "cpu", "gpu", "cuda", "mps"),
    "export": choice(None, "mat", "npz"),
    "nodes": Rule(int, 1),
    "devices": Rule(int, 1, words=(AUTO,), listing="GPUs"),
    "threads": _SIZE,
    "workers": _SIZE,
    "progress": _FLAG,
    "window": Rule(float, above=True, words=(AUTO,), lags=True),
    "history": _AMOUNT,
    "coupling": Rule(float),
    "filters": choice(AUTO, "free", "separable", "shared", "centre_surround"),
    "filter_rank": _SIZE,
    "resamples": _COUNT,
    "families": Rule(words=(AUTO,), listing="models"),
    "k": Rule(int, 2),
    "models": Rule(listing="models"),
    "basis": choice(AUTO, "lags", "tent", "cosine", "sine", "widening"),
    "basis_size": Rule(int, 2, words=(AUTO,)),
    "history_size": Rule(int, 1),
    "output": choice(AUTO, "softplus", "saturating", "exp", "power", "linear"),
    "likelihood": choice(AUTO, "poisson", "negative_binomial", "gaussian", "gamma"),
    "indicator": Rule(float, above=True, words=(AUTO, True, False)),
    "crop": Rule(words=(AUTO, "none"), listing="[start, stop] for each axis"),
    "shrink": _SIZE,
    "time_course": choice("fitted", "sta"),
    "subunits": _SIZE,
    "population": _FLAG,
    "cell_scales": _FLAG,
    "hierarchical": _FLAG,
    "free_filters": _FLAG,
    "convolutional": choice(AUTO, True, False),
    "members": _SIZE,
    "adaptation": _AMOUNT,
    "membranes": choice(AUTO, True, False),
    "deep": choice(AUTO, True, False),
    "depth": Rule(int, 2, 8, words=(AUTO,)),
    "jitter": _COUNT,
    "readout": choice(AUTO, "maps", "field"),
    "core": Rule(words=(None,), text=True),
    "core_layer": Rule(words=(AUTO,), text=True),
    "share": choice(AUTO, True, False),
    "covariate_window": Rule(float, words=(None,), by_name=True, lags=True),
    "covariate_basis": Rule(
        words=(None, "linear", "curve", "circular", "map", "category"), by_name=True
    ),
    "modulation": choice(AUTO, "none", "gain", "curves"),
    "drift": Rule(float, above=True, words=(True, False)),
    "fit_gaze": _FLAG,
    "maps": _SIZE,
    "weight_decay": _AMOUNT,
    "dropout": Rule(float, 0, 0.9, words=(AUTO,)),
    "kernel_size": _SIZE,
    "kernel_window": Rule(float, above=True, words=(AUTO,)),
    "stride": _SIZE,
    "position_scales": choice(AUTO, True, False),
    "linear": choice(AUTO, True, False),
    "l1_pooling": _AMOUNT,
    "smooth_pooling": _AMOUNT,
    "anchor": _AMOUNT,
    "tune": choice(AUTO, "all", "scales", "output", "cells"),
    "units": choice(AUTO, "same", "new"),
    "freeze": Rule(words=("none",), listing="parts or parameters", text=True),
    "excitatory": _COUNT,
    "suppressive": _COUNT,
    "upstream": choice(AUTO, "monotone", "tents", "rectified", "softplus", "squared", "linear"),
    "divisive": _COUNT,
    "excitation": choice(AUTO, "linear", "rectified"),
    "psc": _AMOUNT,
    "smooth_psc": _AMOUNT,
    "balance": _AMOUNT,
    "excitatory_reversal": _VOLTAGE,
    "inhibitory_reversal": _VOLTAGE,
    "spike_threshold": _VOLTAGE,
    "spike_slope": Rule(float, above=True),
    "least_leak": Rule(float, above=True),
    "knots": Rule(int, 3, words=(AUTO,)),
    "form": choice(AUTO, "full", "low_rank", "basis", "ratio", "full_ratio"),
    "rank": _SIZE,
    "bumps": _SIZE,
    "dimensions": Rule(int, 1, 2, words=(AUTO,)),
    "shifts": Rule(int, 3),
    "ridge_kernel": _AMOUNT,
    "smooth_link": _AMOUNT,
    "knot_spacing": choice("even", "quantile"),
    "order": choice("joint", "alternate"),
    "start": choice(AUTO, "random", "gqm", "delayed", "tiled", "push_pull", "stc"),
    "restarts": _SIZE,
    "effort": choice("quick", "normal", "thorough"),
    "optimizer": choice("lbfgs", "adam"),
    "learning_rate": Rule(float, above=True),
    "steps": _SIZE,
    "tolerance": Rule(float, words=(AUTO,)),
    "folds": _SIZE,
    "refit": _FLAG,
    "verdicts": choice(AUTO, True, False),
    "smooth_history": _AMOUNT,
    "smooth_covariates": _AMOUNT,
    **dict.fromkeys(
        ["smooth_time", "smooth_space", "l1", "lnl1", "ridge", "smooth_upstream"],
        Rule(float, words=(AUTO,), listing="one for each subunit"),
    ),
}

_POSITIVE = Rule(float, above=True, words=(None,))
_TIMES = Rule(int, 1, words=(None,))
_UNIT = choice(None, "s", "ms", "us", "µs", "samples")

DATA_RULES: dict[str, Rule] = {
    "seed": RULES["seed"],
    **dict.fromkeys(["duration", "freedom", "contrast", "step", "decay"], _POSITIVE),
    **dict.fromkeys(["repeats", "downsample", "downsample_time", "bands", "pictures"], _TIMES),
    "adaptation": Rule(float, 0, 1, words=(None,)),
    "neuropil": Rule(float, words=(None,)),
    "response_scale": Rule(float, -math.inf, words=(None,)),
    "resolution": choice("coarse", "cone", None),
    "size": Rule(int, 2, words=(None,)),
    "time_unit": _UNIT,
    "frame_time_unit": _UNIT,
    "time_axis": choice(None, "first", "last"),
    "response_axis": choice(None, "first", "last"),
    "spike_lists": choice(None, "cells", "trials"),
    "trial_separator": Rule(float, -math.inf, words=(None,)),
    **dict.fromkeys(["trim", "images"], choice(None, True, False)),
    "channels": choice(None, "first", "last", "none"),
    "delimiter": choice(None, "tab", "space", "comma", "semicolon", "|"),
    "decimal": choice(None, "point", "comma"),
    "crop": Rule(words=(None,), listing="[start, stop] for each axis"),
    "frequencies": Rule(words=(None,), listing="the lowest and the highest, or of all", text=True),
}


class Settings(dict[str, Any]):
    """A dictionary whose keys also read as attributes."""

    def __getattr__(self, key: str) -> Any:
        try:
            return self[key]
        except KeyError:
            raise AttributeError(key) from None

    def named(self, key: str, otherwise: Any) -> Any:
        """The value that the user named, or `otherwise` where it is left to us."""
        return otherwise if self.get(key, AUTO) == AUTO else self[key]


def options(group: str, *folders: Path) -> list[str]:
    """The names of a group's configs: the built-in ones, and those in a user's `folders`."""
    return sorted(path.stem for root in (CONF, *folders) for path in root.glob(f"{group}/*.yaml"))


def unknown(what: str, name: Any, known: list[str]) -> InputError:
    close = difflib.get_close_matches(str(name), known, 1)
    hint = f" Did you mean {close[0]}?" if close else ""
    return InputError(f"There is no {what} {name!r}.{hint} The choices are: {', '.join(known)}.")


@cache
def _read(name: str) -> dict[str, Any]:
    content: Any = OmegaConf.to_container(OmegaConf.load(CONF / f"{name}.yaml"))
    merged: dict[str, Any] = {}
    for entry in content.pop("defaults", []):
        if isinstance(entry, str) and entry.endswith("@_here_"):
            merged |= _read(entry.removeprefix("/").removesuffix("@_here_"))
    return merged | content


def defaults(group: str, name: str | None = None) -> Settings:
    """The defaults of one option of a group, such as ("model", "nim"), or of one file."""
    if name is None:
        return Settings(_read(group))
    if name not in options(group):
        raise unknown(group, name, options(group))
    return Settings(_read(f"{group}/{name}"))


def override(base: Settings, given: Mapping[str, Any], owner: str, group: str = "") -> Settings:
    """`base` with the given values in place, each checked."""
    for key in given:
        if key not in base:
            raise unknown(f"{owner} setting", key, sorted(base))
    merged, rules = {**base, **given}, DATA_RULES if group == "data" else RULES
    return Settings({k: rules[k].check(k, v) if k in rules else v for k, v in merged.items()})


def split_settings(
    given: Mapping[str, Any], usual: Settings, owner: str
) -> tuple[Settings, Settings]:
    """The run's settings and the model's, from keywords that mix them."""
    run = defaults("shared/run")
    of_run = {key: value for key, value in given.items() if key in run}
    of_model = {key: value for key, value in given.items() if key not in run}
    return override(run, of_run, "run"), override(usual, of_model, owner)


def changed(given: Mapping[str, Any], usual: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that differ from their defaults."""
    return {key: value for key, value in given.items() if key not in usual or value != usual[key]}


def module_defaults() -> Settings:
    """The defaults for fitting a model that the user gives, whose form is already settled."""
    files = (defaults(f"shared/{name}") for name in ("fitting", "penalties", "tuning"))
    of_a_head = (
        "likelihood",
        "indicator",
        "covariate_window",
        "covariate_basis",
        "modulation",
        "drift",
    )
    observed = {key: defaults("shared/model")[key] for key in of_a_head}
    return Settings(item for file in (*files, observed) for item in file.items())
