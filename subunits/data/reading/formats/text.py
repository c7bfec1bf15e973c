"""Tables of numbers as text, the way people and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from subunits import limits
from subunits.data.reading.formats.variables import Variable, Variables
from subunits.errors import InputError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NAMED = {"tab": "\t", "space": " ", "comma": ",", "semicolon": ";", "point": "."}
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|inf(inity)?)", re.I | re.ASCII)
_MISSING = {"", "nan", "na", "n/a", "#n/a"}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")  # could be thousands, or a fraction
_SPLIT_FRACTION = re.compile(r"[-+]?\d+(,\d+)?(e[-+]?\d+)?", re.I)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")  # a cell's value, and no comment
_BINARY = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")


class _Row(NamedTuple):
    line: int
    fields: list[str]


def read(path: Path, delimiter: str | None = None, decimal: str | None = None) -> Variables:
    """Each column is a variable, named by its header or as column_0. `table` is all of them."""
    delimiter, decimal = (_NAMED.get(given or "", given) for given in (delimiter, decimal))
    every = _lines(path)
    lines = [(number, text) for number, text in every if not _is_comment(text)]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0][1], re.I)):
        delimiter, lines = delimiter or declared[1], lines[1:]
    delimiter = delimiter or _delimiter(path, lines, decimal)
    rows = [_Row(number, _split(text, delimiter)) for number, text in lines]
    lone = all(len(row.fields) == 1 for row in rows[-200:])  # then "" is a hole, not an empty row
    header, rows, numeric = _layout(path, [r for r in rows if any(r.fields) or lone], delimiter)
    header = header or _commented_header(dict(every).get(rows[0].line - 1, ""), delimiter, numeric)
    pairs = zip_longest(range(len(numeric)), header[: len(numeric)])
    names = [name or f"column_{index}" for index, name in pairs]
    if lone:
        _report_gaps(path, range(rows[0].line, rows[-1].line), dict(every))
    _check_commas(path, rows, numeric, decimal)
    return _columns(path, names, rows, numeric)


def _commented_header(line: str, delimiter: str, numeric: list[bool]) -> list[str]:
    """As numpy.savetxt writes one."""
    fields = _split(line.lstrip(" #%/"), delimiter) if _is_comment(line) else []
    return fields if len(fields) == len(numeric) else []


def _report_gaps(path: Path, span: range, lines: dict[int, str]) -> None:
    """In a single column, a spreadsheet writes a missing value as an empty line."""
    if blank := sum(number not in lines for number in span):
        warn(f"{blank} empty line(s) in {path} are skipped. Write NaN for a missing value.")


def _columns(path: Path, names: list[str], rows: list[_Row], numeric: list[bool]) -> Variables:
    variables, columns = Variables(path, "text"), []
    for index, name in enumerate(names):
        fields = [row.fields[index] if index < len(row.fields) else "" for row in rows]
        while fields and not fields[-1]:  # columns may differ in length
            fields.pop()
        if name in variables:
            raise InputError(f"Two columns of {path} are named {name!r}. Rename one.")
        if not fields and name.startswith("column_"):  # a named one may be a silent trial
            continue
        if numeric[index]:
            values = [_number(path, *pair) for pair in zip(fields, rows, strict=False)]
            columns.append(np.array(values))
        variables.add(name, Variable.of(columns[-1] if numeric[index] else np.array(fields)))
    if len(columns) > 1 and len(set(map(len, columns))) == 1:
        variables.setdefault("table", Variable.of(np.stack(columns, 1)))
    return variables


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
            f"{path} is damaged, or in no known format: MATLAB 5 to 7.3, NumPy, HDF5, NWB, WAV, "
            "text or a Kilosort folder."
        )
    text = unicodedata.normalize("NFC", text).replace("\u2212", "-").replace("\ufeff", "")
    numbered = enumerate(re.split(r"\r\n|\r|\n", text.rstrip("\x1a")), 1)
    return [(n, line) for n, line in numbered if line.strip()]


def _is_comment(line: str) -> bool:
    bare = line.lstrip(' \t"')
    return bare.startswith(("#", "%", "//")) and not _SPREADSHEET_ERROR.match(bare)


def _split(line: str, delimiter: str) -> list[str]:
    line = line if '"' in line else line.partition(" #")[0]
    if delimiter == " ":
        return [field.strip('"') for field in line.split()]
    quoted = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    return [field.strip() for field in (next(quoted) if '"' in line else line.split(delimiter))]


def _is_number(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field))


def _delimiter(path: Path, lines: list[tuple[int, str]], decimal: str | None) -> str:
    """The one that yields the most rows of numbers. A bare comma may be a decimal one."""
    sample = [text for _, text in lines[:200]]

    def rows_of_numbers(delimiter: str) -> int:
        split = (_split(text, delimiter) for text in sample)
        return sum(len(fields) > 1 and any(map(_is_number, fields)) for fields in split)

    for delimiter in ("\t", ";", "|"):
        if (
            2 * rows_of_numbers(delimiter)
            >= sum(any(map(str.isdigit, text)) for text in sample)
            > 0
        ):
            return delimiter
    words = (text.split() for text in sample if ", " not in text and " ," not in text)
    spaced = sum(len(fields) > 1 and all(map(_is_number, fields)) for fields in words)
    if 2 * spaced > len(sample) or (spaced and not rows_of_numbers(",")):
        return " "
    texts = [text.strip() for _, text in lines]
    first = next((n for n, text in enumerate(texts) if re.match(r'"?[-+.]?\d', text)), 0)
    fractions = all(_SPLIT_FRACTION.fullmatch(text) for text in texts[first:])
    if not (fractions and any("," in text for text in texts[first:])) or decimal == ".":
        return ","
    named = len(_split(texts[first - 1], ",")) if first else 0
    if decimal == "," or (named != 2 and not all("," in text for text in texts[first:])):
        return ";"  # one column
    if named == 2:
        return ","
    raise InputError(
        f"In {path}, {texts[first]!r} on line {lines[first][0]} could be two columns, or one "
        "number with a decimal comma. Set data.decimal=point or data.decimal=comma."
    )


def _layout(
    path: Path, rows: list[_Row], delimiter: str
) -> tuple[list[str], list[_Row], list[bool]]:
    """The header, the rows of data, and which columns hold numbers."""
    sample = [row.fields for row in rows if any(map(_is_number, row.fields))][:200]
    if not sample:
        raise InputError(f"{path} holds no table of numbers, and is in no other known format.")
    usual = Counter(map(len, sample)).most_common(1)[0][0]

    def is_data(fields: list[str]) -> bool:
        kinds = [_is_number(f) or f.lower() in _MISSING for f in fields]
        return any(fields) and all(
            kind for kind, wanted in zip(kinds, numeric, strict=False) if wanted
        )

    width = usual if delimiter == " " else max(len(row.fields) for row in rows)
    filled = [
        [f[i] for f in sample if i < len(f) and f[i].lower() not in _MISSING] for i in range(width)
    ]
    numeric = [2 * sum(map(_is_number, column)) >= len(column) for column in filled]
    first = next((n for n, row in enumerate(rows) if is_data(row.fields)), len(rows))
    for row in rows[:first][-1:]:  # a mistyped first row must not pass for a title
        starts = [
            re.match(r"[-+]?\.?\d", f) for f, n in zip(row.fields, numeric, strict=False) if n
        ]
        if sum(map(bool, starts)) > (usual - 1) / 2 and len(row.fields) >= usual:
            raise InputError(f"Line {row.line} of {path} is neither a header nor all numbers.")
    for row in rows[first:] if delimiter == " " else ():
        if len(row.fields) != width:
            raise InputError(
                f"Line {row.line} of {path} has {len(row.fields)} columns, not {width}."
            )
    numbered = [str(n) for n in range(usual)]
    if rows[first:] and rows[first].fields == numbered and any("." in f for f in rows[-1].fields):
        return [], rows[first + 1 :], numeric  # pandas's default header
    units = first > 1 and all(
        re.fullmatch(r"|[(\[].*[)\]]|[mµu]?s|-", f) for f in rows[first - 1].fields
    )
    header = rows[first - 1 - units].fields if first else []
    lone = usual > 1 and not any(header[1:])
    header = [] if lone or (delimiter == " " and len(header) != width) else header  # a title
    if not rows[first:]:
        raise InputError(f"{path} holds no row that is all numbers.")
    return header, rows[first:], numeric


def _check_commas(path: Path, rows: list[_Row], numeric: list[bool], decimal: str | None) -> None:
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


def _number(path: Path, field: str, row: _Row) -> float:
    if _is_number(field):
        return float(field.replace(",", "."))
    if field.lower() in _MISSING:
        return np.nan
    raise InputError(f"{field[:40]!r} on line {row.line} of {path} is not a number.")
