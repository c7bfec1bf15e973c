"""Tables of numbers as text, the way people and spreadsheets save them."""

import codecs
import re
import unicodedata
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from pathlib import Path

import numpy as np

from subunits import limits
from subunits.data import naming
from subunits.errors import InputError, warn
from subunits.io.formats.text_layout import (
    MISSING,
    Row,
    are_units,
    counts_rows,
    find_delimiter,
    find_layout,
    is_comment,
    is_number,
    split,
)
from subunits.io.formats.variables import Variable, Variables

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NAMED = {"tab": "\t", "space": " ", "comma": ",", "semicolon": ";", "point": "."}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")  # could be thousands, or a fraction
_NAMED_ROW = re.compile(r'"?#[^\s#,;|]+[,;|\t]\s*"?[-+.]?\d')
_SUMMARY = re.compile(r"((grand )?total|sum|mean|average):?", re.I)
_BINARY = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")


def read(path: Path, delimiter: str | None = None, decimal: str | None = None) -> Variables:
    """Each column is a variable, named by its header or as column_0. `table` is all of them."""
    delimiter, decimal = (_NAMED.get(given or "", given) for given in (delimiter, decimal))
    every = _lines(path)
    lines = _uncommented(path, every)
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0][1], re.I)):
        delimiter, lines = delimiter or declared[1], lines[1:]
    delimiter = delimiter or find_delimiter(path, lines, decimal)
    rows = [Row(number, split(text, delimiter)) for number, text in lines]
    lone = all(len(row.fields) == 1 for row in rows[-200:])  # then "" is a hole, not an empty row
    header, rows, numeric = find_layout(path, [r for r in rows if any(r.fields) or lone], delimiter)
    while rows[1:] and any(_SUMMARY.fullmatch(field) for field in rows[-1].fields[:2]):
        warn(f"Line {rows.pop().line} of {path} sums the table up, and is skipped.")
    if len(header) == len(numeric) - 1 and counts_rows([row.fields[0] for row in rows]):
        header = ["", *header]  # R leaves the names of rows without a header
    comment = (
        []
        if header
        else _commented_header(dict(every).get(rows[0].line - 1, ""), delimiter, numeric)
    )
    header = header or comment
    pairs = zip_longest(range(len(numeric)), header[: len(numeric)])
    names = [name or f"column_{index}" for index, name in pairs]
    if lone:
        _report_gaps(path, range(rows[0].line, rows[-1].line), dict(every))
    _check_commas(path, rows, numeric, decimal)
    above = split(dict(every).get(rows[0].line - 1, ""), delimiter)
    variables = _columns(path, names, rows, numeric, above if header and are_units(above) else [])
    variables.aliases = {f"column_{n}": name for n, name in enumerate(comment)}
    return variables


def _uncommented(path: Path, every: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """A row may begin with a name such as #3, where the other rows begin with names too."""
    plain = [text for _, text in every if not is_comment(text)]
    marked = [line for line in every if _NAMED_ROW.match(line[1])]
    later = plain[len(plain) // 2 :][-200:]
    named = not all(re.match(r'\s*"?[-+.,;]?\d', text) for text in later)
    if marked and not named:
        warn(f"{len(marked)} line(s) of {path} are skipped as comments, from line {marked[0][0]}.")
    kept = set(marked) if named else set()
    return [line for line in every if not is_comment(line[1]) or line in kept]


def _commented_header(line: str, delimiter: str, numeric: list[bool]) -> list[str]:
    """As numpy.savetxt writes one. A comment of the form `key: value` is none."""
    named = is_comment(line) and not re.search(r"[:=]\s*\S", line)
    fields = split(line.lstrip(" #%/"), delimiter) if named else []
    return fields if len(fields) == len(numeric) else []


def _report_gaps(path: Path, span: range, lines: dict[int, str]) -> None:
    """In a single column, a spreadsheet writes a missing value as an empty line."""
    if blank := sum(number not in lines for number in span):
        warn(f"{blank} empty line(s) in {path} are skipped. Write NaN for a missing value.")


def _columns(
    path: Path, names: list[str], rows: list[Row], numeric: list[bool], units: list[str]
) -> Variables:
    variables, table = Variables(path, "text"), {}
    for index, name in enumerate(names):
        fields = [row.fields[index] if index < len(row.fields) else "" for row in rows]
        while fields and not fields[-1]:  # columns may differ in length
            fields.pop()
        if name in variables:
            raise InputError(f"Two columns of {path} are named {name!r}. Rename one.")
        if not fields and name.startswith("column_"):  # a named one may be a silent trial
            continue
        variable = _numbers(path, fields, rows) if numeric[index] else Variable.of(np.array(fields))
        variable.facts |= {"spelling": partial(np.array, fields), "rows": len(rows)}
        variable.facts["unit"] = naming.unit_called(units[index]) if units[index:] else None
        variables.add(name, variable)
        unnamed = name == "column_0" and names[-1] != f"column_{len(names) - 1}"
        numbering = not index and (unnamed or naming.role(name) == "index") and counts_rows(fields)
        if numeric[index] and not numbering:
            table[name] = variable
    if len(table) > 1 or (table and len(variables) > 1):
        shape = (max(column.shape[0] for column in table.values()), len(table))
        stacked = partial(_stacked, list(table.values()), shape)
        variables.setdefault(
            "table", Variable(shape, np.dtype(float), stacked, {"columns": [*table]})
        )
    return variables


def _numbers(path: Path, fields: list[str], rows: list[Row]) -> Variable:
    """A stray word is refused only if the column is used as numbers. It may hold names."""
    try:
        return Variable.of(
            np.array([_number(path, *pair) for pair in zip(fields, rows, strict=False)])
        )
    except InputError as error:
        return replace(Variable.refusing(str(error)), shape=(len(fields),))


def _stacked(columns: list[Variable], shape: tuple[int, int]) -> np.ndarray:
    table = np.full(shape, np.nan)
    for target, column in zip(table.T, columns, strict=True):
        target[: column.shape[0]] = column.load()
    return table


def _lines(path: Path) -> list[tuple[int, str]]:
    if path.stat().st_size > limits.TEXT_BYTES:
        raise InputError(f"{path} is over {limits.TEXT_BYTES / 1e9:g} GB, the limit for text.")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) / 4:  # UTF-16 without a mark
        encoding = "utf-16-be" if raw[:400:2].count(0) > raw[1:400:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:  # every code page has the same digits, so only names can suffer
        text = raw.decode("latin-1")
    if _BINARY.search(text):
        raise InputError(
            f"{path} begins like no known format: MATLAB, NumPy, HDF5, NWB, sound, pictures, video "
            "or text."
        )
    text = (
        unicodedata.normalize("NFC", text)
        .replace("\u2212", "-")
        .replace("\ufeff", "")
        .replace("\xa0", " ")
    )
    numbered = enumerate(re.split(r"\r\n|\r|\n", text.rstrip("\x1a")), 1)
    return [(n, line) for n, line in numbered if line.strip()]


def _check_commas(path: Path, rows: list[Row], numeric: list[bool], decimal: str | None) -> None:
    fields = [(f, row.line) for row in rows for f, n in zip(row.fields, numeric, strict=False) if n]
    commas = [pair for pair in fields if "," in pair[0]]
    if not commas:
        return
    value, line = commas[0]
    if decimal == "." or any("." in field for field, _ in fields):
        raise InputError(
            f"{path} has {value!r} on line {line}, among numbers with decimal points. Save it with "
            "one decimal mark, and without thousands separators."
        )
    if decimal is None and all(_GROUPED.fullmatch(field) for field, _ in commas):
        raise InputError(
            f"In {path}, the comma of {value!r} on line {line} could mark thousands or decimals. "
            "Set data.decimal=comma, or save it without thousands separators."
        )


def _number(path: Path, field: str, row: Row) -> float:
    if is_number(field):
        return float(field.replace(",", "."))
    if field.lower() in MISSING:
        return np.nan
    raise InputError(f"{field[:40]!r} on line {row.line} of {path} is not a number.")
