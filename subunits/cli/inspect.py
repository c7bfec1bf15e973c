"""`subunits-inspect`: a file's variables, and the command that would fit it."""

import argparse
import os
import re
import shlex
import subprocess
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from subunits.cli.shell import plain_errors


def inspect_main() -> None:
    parser = argparse.ArgumentParser("subunits-inspect", description=__doc__)
    parser.add_argument("file", type=Path, help="or a folder of Kilosort, suite2p or pictures")
    parser.add_argument("other", type=Path, nargs="?", help="of spikes, a response or a covariate")
    parser.add_argument("covariates", type=Path, nargs="*", default=[], help="files of covariates")
    parser.add_argument("--decimal", choices=["point", "comma"], help="of an ambiguous text file")
    arguments = parser.parse_args()

    from subunits.io.formats import open_file
    from subunits.io.reading.guesses import is_covariate
    from subunits.io.reading.inspection import describe, suggest
    from subunits.report.summary import print_table

    with plain_errors():
        paths = (arguments.file, arguments.other, *arguments.covariates)
        files = [open_file(path, decimal=arguments.decimal) for path in paths if path]
        for file in files:
            print(f"{file.path} ({file.kind})")
            print_table(("variable", "shape", "type", "range"), describe(file))
            for name, what in file.skipped.items():
                print(f"Not read: {name} is {what}")
        first, *others = files
        if len(others) > 1:  # the spikes may be named after a covariate
            others.sort(key=is_covariate)
        other = others[0] if others else None
        options, outcome = suggest(first, other, arguments.decimal, others[1:])
    words = [f"data.{key}={_quoted(value)}" for key, value in options.items()]
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    print(join(["subunits-train", "data=file", *words]))
    print(outcome)


def _quoted(value: object) -> str:
    """Return text for Hydra, which would otherwise read commas, brackets and ${...}."""
    if isinstance(value, list):
        return f"[{','.join(map(_quoted, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_quoted(item)}" for key, item in value.items()) + "}"
    text = value.as_posix() if isinstance(value, Path) else str(value)
    plain = re.fullmatch(r"(?!(true|false|null|inf|nan)$)[a-z/_.?][\w/.?-]*", text, re.A | re.I)
    if isinstance(value, float | bool | None) or plain:
        return text
    return QuotedString(text.replace("${", "\\${"), Quote.double).with_quotes()
