"""Models on disk: safetensors, with the layers' arguments as JSON. Nothing is pickled."""

import copy
import importlib
import json
import os
import pkgutil
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import nn

from subunits import models
from subunits.errors import InputError, WriteError
from subunits.io import migrations, pretrained, records
from subunits.io.records import FORMAT_VERSION, METRICS_FILE, MODEL_FILE
from subunits.layers.base import CARRIED, Layer, steady
from subunits.layers.features import USER_MODULE, is_pretrained
from subunits.models import Encoder
from subunits.models.encoder import require_encoder


def write_atomically(path: Path, content: bytes | str) -> None:
    """Leave either the old file or the whole new one, whenever the process dies."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        replace_file(partial, path)
    except OSError as error:
        if partial.exists():
            partial.unlink()
        raise WriteError(
            f"Cannot write {path}: {error.strerror}. Free some space or choose another folder."
        ) from None


def replace_file(partial: Path, path: Path) -> None:
    """Rename, with retries: Windows refuses while another program is reading the old file."""
    for pause in (0.05, 0.2, 1.0):
        with suppress(PermissionError):
            partial.replace(path)
            return
        time.sleep(pause)
    partial.replace(path)


def describe(value: Any) -> Any:
    """Convert a layer, or one of its arguments, to plain JSON values."""
    if isinstance(value, Layer):
        return {"layer": value.kind(), "arguments": describe(value.arguments())}
    if isinstance(value, dict | nn.ModuleDict):
        return {name: describe(item) for name, item in value.items()}
    if isinstance(value, list | tuple | nn.ModuleList):
        return [describe(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if is_pretrained(value):
        return json.dumps(pretrained.config_of(value), default=str)
    raise InputError(
        f"A {type(value).__name__} cannot be saved in a model. Derive modules from "
        "subunits.layers.Layer, and give them numbers, text, lists or layers as arguments."
    )


def _build(value: Any, core: nn.Module | None) -> Any:
    if isinstance(value, list):
        return [_build(item, core) for item in value]
    if not isinstance(value, dict):
        return value
    if USER_MODULE in value:
        if core is None:
            raise InputError(
                f"its core is your own {value[USER_MODULE]}, whose weights the file holds but not "
                f"its code. Give one to fill, as in su.load(path, core={value[USER_MODULE]}())"
            )
        return copy.deepcopy(core).cpu().float()
    if "layer" not in value:
        return {name: _build(item, core) for name, item in value.items()}
    if value["layer"] not in Layer.kinds:  # a class is known once its module has been imported
        for module in pkgutil.iter_modules(models.__path__, f"{models.__name__}."):
            importlib.import_module(module.name)
    if value["layer"] not in Layer.kinds:
        raise InputError(
            f"it has a layer {value['layer']!r}. If that is your own, import it before loading"
        )
    return Layer.kinds[value["layer"]](**_build(value["arguments"], core))


def state_of(model: nn.Module) -> dict[str, torch.Tensor]:
    """Return a model's tensors, without carried arguments and the repeats of tied tensors."""
    tied = dict(getattr(model, "ties", ()))
    return {
        name: tensor.detach().cpu().contiguous().clone()
        for name, tensor in model.state_dict().items()
        if not (name in tied or name.rpartition(".")[2].startswith(CARRIED))
    }


def set_state(model: nn.Module, tensors: dict[str, torch.Tensor]) -> None:
    """Load the tensors that `state_of` gave."""
    tensors = tensors | {name: tensors[first] for name, first in getattr(model, "ties", ())}
    model.load_state_dict({k: t for k, t in model.state_dict().items() if CARRIED in k} | tensors)


def header_of(model: Layer) -> dict[str, Any]:
    """Return all that a file holds of a model besides its tensors."""
    return {"format_version": FORMAT_VERSION, "model": describe(model)}


def rebuild(
    header: dict[str, Any],
    core: nn.Module | None = None,
    run: Path | None = None,
    tensors: dict[str, torch.Tensor] | None = None,
    prefix: str = "",
) -> Any:
    """Build the model that a header of any format describes. Its tensors have yet to be set.

    Those among `tensors`, whose names start with `prefix`, are given their present names in place.
    """
    records.check_version(header["format_version"])
    if header["format_version"] == 1:
        metrics = records.read_metrics(run) if run and (run / METRICS_FILE).is_file() else {}
        migrations.from_format_1(header["model"], metrics)
    with torch.random.fork_rng(devices=[]):  # new layers start at random
        pretrained.restore(header["model"], tensors or {}, prefix)
        return steady(_build(header["model"], core))


def save_model(model: Layer, path: Path) -> None:
    header, tensors = header_of(model), state_of(model)
    pretrained.to_saved_names(model, header["model"], tensors)
    # One entry, since safetensors writes several in no fixed order.
    write_atomically(path, safetensors.torch.save(tensors, {"subunits": json.dumps(header)}))


def save(model: Encoder, path: str | os.PathLike[str]) -> None:
    """Write a model to one file, which `su.load` opens.

    Args:
        model: A model, such as `fit.model`.
        path: The file, usually ending in `.safetensors`. Any file of that name is replaced.
    """
    require_encoder(model)
    if (file := Path(path).expanduser()).is_dir():
        raise InputError(f"{file} is a folder. Name a file, such as {file / MODEL_FILE}.")
    if broken := [name for name, t in state_of(model).items() if not t.isfinite().all()]:
        raise InputError(f"{broken[0]} is not finite, so the file could not be loaded again.")
    save_model(model, file)


def load(path: str | os.PathLike[str], core: nn.Module | None = None) -> Encoder:
    """Open a saved model.

    Args:
        path: A run's folder, or a `.safetensors` file.
        core: For a fit of your own module, or of a network on one, a module of that form. The
            saved weights are loaded into a copy of it.

    Returns:
        The model, on the CPU.
    """
    given = Path(path).expanduser()
    file = given / MODEL_FILE if given.is_dir() else given
    if not file.is_file():
        raise InputError(f"There is no saved model at {file}. Give the folder of a finished run.")
    try:
        with safetensors.safe_open(file, "pt") as saved:
            if "subunits" not in (saved.metadata() or {}):
                raise InputError("it was not saved by this package")
            header = json.loads(saved.metadata()["subunits"])
            tensors = {name: saved.get_tensor(name) for name in list(saved.keys())}
        if not all(tensor.isfinite().all() for tensor in tensors.values()):
            raise InputError("it holds values that are not finite")
        model = rebuild(header, core, file.parent if file.name == MODEL_FILE else None, tensors)
        set_state(model, tensors)
    except Exception as error:  # a damaged file can fail in any layer's constructor
        raise InputError(f"Cannot load {file}: {str(error).rstrip('.')}.") from None
    return model
