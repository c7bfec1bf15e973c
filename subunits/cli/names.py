"""Names on the command line stay text, where Hydra would read 1_2 as 12, or 0.10 as 0.1."""

from typing import Any

from antlr4 import CommonTokenStream, InputStream
from hydra.grammar.gen.OverrideLexer import OverrideLexer as Lexer
from hydra.grammar.gen.OverrideParser import OverrideParser as Parser
from omegaconf import DictConfig, OmegaConf

from subunits import settings

_PATHS = ("path", "spikes_path", "response_path", "out", "init_from", "repeat", "dir")
_COLUMNS = ("events", "presentations", "parameters", "cells", "labels")
_NAMES = (*_PATHS, *_COLUMNS, "sessions", "conditions", "core", "core_layer", "name")
_VARIABLES = ("stimulus", "counts", "response", "covariates", "gaze", "valid")  # or their values
_BY_RECORDING = ("sessions", "conditions", "val", "test")
_BY_NAME = (*_BY_RECORDING, "covariates", "events", "covariate_window", "covariate_basis")


def is_name(key: str, text: str) -> bool:
    """Whether this value of a key, such as `cells`, is a name however much it looks a number."""
    return key in _NAMES or ("_" in text and (key in _VARIABLES or key.startswith("spike_")))


def quoted(word: str) -> str:
    """Return a well-formed `key=value` in which Hydra reads every name as text."""
    key = word.partition("=")[0]
    value = Parser(CommonTokenStream(Lexer(InputStream(word)))).override().value()
    return f"{key}={_quoted(value, key.lstrip('+').split('.')[-1])}" if value else word


def _quoted(node: Any, key: str) -> str:
    text = node.getText()
    if isinstance(node, Parser.PrimitiveContext):
        return f"'{text}'" if _misread(node) and is_name(key, text) else text
    if isinstance(node, Parser.DictKeyValuePairContext):
        # A dictionary's key takes no quotes. It gets a space, which `as_dictionary` removes.
        name = node.dictKey().getText()
        space = "\\ " if key in _BY_NAME and _misread(node.dictKey()) else ""
        inner = name if name in settings.defaults("data", "file") else key
        return f"{space}{name}:{_quoted(node.element(), inner)}"
    if isinstance(node, Parser.FunctionContext) and not text.startswith("choice"):
        return text
    return "".join(_quoted(child, key) for child in getattr(node, "children", ())) or text


def _misread(node: Any) -> bool:
    typed = node.start is node.stop and node.start.type in (Lexer.INT, Lexer.FLOAT, Lexer.BOOL)
    return typed and not node.getText().removeprefix("-").isdigit()


def as_dictionary(cfg: DictConfig) -> Any:
    """Return a composed config as plain values, with its names as they were typed."""
    return _unspaced(OmegaConf.to_container(cfg, resolve=True))


def _unspaced(value: Any) -> Any:
    if isinstance(value, dict):
        keys = (key.removeprefix(" ") if isinstance(key, str) else key for key in value)
        return dict(zip(keys, map(_unspaced, value.values()), strict=True))
    return [_unspaced(item) for item in value] if isinstance(value, list) else value
