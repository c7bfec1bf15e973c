"""Make docs/reference.md from the public names' docstrings: python scripts/write_reference.py."""

import inspect
from pathlib import Path
from typing import Any

import subunits as su

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
MODULES = ("analysis", "plots", "datasets", "models", "layers", "training")


def entry(name: str, thing: Any) -> str:
    if isinstance(thing, str):
        return f"### `{name}`\n\nThe colour `{thing}`.\n"
    call = ""
    if not (inspect.isclass(thing) and issubclass(thing, BaseException)):
        bare = inspect.signature(thing).parameters.values()
        listed = ", ".join(str(p.replace(annotation=p.empty)) for p in bare)
        call = f"`{name.rpartition('.')[2]}({listed})`\n\n"
    text = inspect.cleandoc(thing.__doc__ or "").replace("*", "\\*")
    text = text.replace("\n        ", " ").replace("\n    ", "\n- ")
    return f"### `{name}`\n\n{call}{text}".rstrip() + "\n"


def reference() -> str:
    parts = ["# Reference\n\nEvery public name. `scripts/write_reference.py` makes this page.\n"]
    for prefix, module in {"su": su, **{f"su.{m}": getattr(su, m) for m in MODULES}}.items():
        names = (name for name in module.__all__ if module is not su or name not in MODULES)
        parts += [f"## `{prefix}`\n", *(entry(f"{prefix}.{n}", getattr(module, n)) for n in names)]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(reference(), "utf-8")
