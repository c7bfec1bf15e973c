"""Measure the figures of docs/results.md, and write them there with the commit and the machine.

SUBUNITS_DATA names the folder of the public recordings. BEFORE may name another checkout, in
which each command is then timed too. SEEDS=0:5 takes other seeds than the reported ones.
"""

import argparse
import importlib
import platform
import re
import subprocess
import warnings
from pathlib import Path

import torch
from filelock import FileLock

import subunits as su

ROOT = Path(__file__).parents[1]
TABLES = (
    "recordings",
    "linear",
    "verdicts",
    "questions",
    "tasks",
    "decoding",
    "transfer",
    "scale",
    "speed",
    "stages",
    "papers",
    "tools",
    "pictures",
)
HEADER = ["| Row | What | Result | Measured |", "|---|---|---|---|"]


def stamp() -> str:
    """A + marks a package that differs from the commit."""

    def git(*words: str) -> str:
        return subprocess.check_output(["git", *words], cwd=ROOT, text=True).strip()

    changed = "+" if git("status", "--porcelain", "subunits", "conf") else ""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    cpu = re.sub(r" \d+-Core Processor", "", named[1]) if named else platform.processor()
    threads = torch.get_num_threads()
    return f"{git('rev-parse', '--short', 'HEAD')}{changed}, {threads} × {cpu}"


def written(page: str, table: str, order: list[str], row: str, lines: list[str]) -> str:
    """The page, with these lines in place of the row's earlier ones."""
    place = re.search(rf"<!-- {table} -->\n(.*?)<!-- end -->", page, re.DOTALL)
    assert place, f"The page has no place for the table {table}."
    earlier = [line for line in place[1].splitlines() if line.startswith("| `")]
    kept = [line for line in earlier if line.split("`")[1] in set(order) - {row}]
    every = sorted(kept + lines, key=lambda line: order.index(line.split("`")[1]))
    return page[: place.start(1)] + "\n".join(["", *HEADER, *every, "", ""]) + page[place.end(1) :]


def main() -> None:
    tables = {
        name: {row.__name__: row for row in importlib.import_module(f"measures.{name}").ROWS}
        for name in TABLES
    }
    known = {row: table for table, rows in tables.items() for row in rows}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"all by default: {', '.join(known)}")
    parser.add_argument("--page", type=Path, default=ROOT / "docs" / "results.md")
    arguments = parser.parse_args()
    if wrong := set(arguments.rows) - set(known):
        parser.error(f"no such row: {', '.join(wrong)}. The rows are: {', '.join(known)}")
    warnings.simplefilter("ignore", su.SubunitsWarning)
    for row in arguments.rows or known:
        table, lines, measured = known[row], [], stamp()
        for what, result in tables[table][row]():
            lines.append(f"| `{row}` | {what} | {result} | {measured} |")
            measured = ""  # it stands once for a row
            print(lines[-1], flush=True)
        with FileLock(ROOT / "docs" / ".results.lock"):  # rows may be measured side by side
            if lines:
                page = arguments.page.read_text("utf-8")
                page = written(page, table, list(tables[table]), row, lines)
                arguments.page.write_text(page, "utf-8")


if __name__ == "__main__":
    main()
