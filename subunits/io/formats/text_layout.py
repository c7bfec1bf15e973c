"""How lines of text make a table: the separator, the header, and where the data begin."""

import csv
import re
from collections import Counter
from itertools import pairwise, zip_longest
from pathlib import Path
from typing import NamedTuple

from subunits.errors import InputError

_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|inf(inity)?)", re.I | re.ASCII)
MISSING = {"", "nan", "na", "n/a", "#n/a"}
_SPLIT_FRACTION = re.compile(r"[-+]?\d+(,\d+)?(e[-+]?\d+)?", re.I)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")  # a cell's value, and no comment

_FAULT = re.compile(rf"{_SPREADSHEET_ERROR.pattern}|Err:\d+|None|null|NULL")


class Row(NamedTuple):
    line: int
    fields: list[str]


def is_comment(line: str) -> bool:
    bare = line.lstrip(' \t"')
    return bare.startswith(("#", "%", "//", "```")) and not _SPREADSHEET_ERROR.match(bare)


def split(line: str, delimiter: str) -> list[str]:
    before, mark, after = line.partition(" #")
    if mark and '"' not in line and (before.rstrip()[-1:].isdigit() or delimiter not in after):
        line = line if re.fullmatch(r"\d*", after) and before[-1:].isalpha() else before
    if delimiter == " ":
        return [field.strip('"') for field in line.split()]
    quoted = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    return [field.strip() for field in (next(quoted) if '"' in line else line.split(delimiter))]


def is_number(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field))


def find_delimiter(path: Path, lines: list[tuple[int, str]], decimal: str | None) -> str:
    """The one that yields the most rows of numbers. A bare comma may be a decimal one."""
    sample = [text for _, text in lines[:200]]

    def rows_of_numbers(delimiter: str) -> int:
        parted = (split(text, delimiter) for text in sample)
        return sum(len(fields) > 1 and any(map(is_number, fields)) for fields in parted)

    # Among decimal points a comma is a separator, and a rarer mark is part of some names.
    pointed = 2 * sum(bool(re.search(r"\d\.\d", text)) for text in sample) > len(sample)
    least = max(
        sum(any(map(str.isdigit, text)) for text in sample) / 2,
        pointed * (rows_of_numbers(",") - 2),
    )
    for delimiter in ("\t", ";", "|"):
        if rows_of_numbers(delimiter) >= least > 0:
            return delimiter
    words = (text.split() for text in sample if ", " not in text and " ," not in text)
    spaced = sum(len(fields) > 1 and all(map(is_number, fields)) for fields in words)
    worded = spaced or 2 * rows_of_numbers(" ") > len(sample)
    if 2 * spaced > len(sample) or (worded and not rows_of_numbers(",")):
        return " "
    texts = [text.strip() for _, text in lines]
    first = next((n for n, text in enumerate(texts) if re.match(r'"?[-+.]?\d', text)), 0)
    fractions = all(_SPLIT_FRACTION.fullmatch(text) for text in texts[first:])
    if not (fractions and any("," in text for text in texts[first:])) or decimal == ".":
        return ","
    named = len(split(texts[first - 1], ",")) if first else 0
    if decimal == "," or (named != 2 and not all("," in text for text in texts[first:])):
        return ";"  # one column
    if named == 2:
        return ","
    raise InputError(
        f"In {path}, {texts[first]!r} on line {lines[first][0]} could be two columns, or one "
        "number with a decimal comma. Set data.decimal=point or data.decimal=comma."
    )


def _holds_numbers(column: list[str]) -> bool:
    """Names may be numbers in part. Words above the first number may be a title's."""
    kinds = [is_number(field) for field in column]
    among = kinds[kinds.index(True) :].count(False) if any(kinds) else 0
    return 2 * sum(kinds) >= len(kinds) and among < 3


def find_layout(
    path: Path, rows: list[Row], delimiter: str
) -> tuple[list[str], list[Row], list[bool]]:
    """The header, the rows of data, and which columns hold numbers."""
    sample = [row.fields for row in rows if any(map(is_number, row.fields))][:200]
    if not sample:
        raise InputError(f"{path} holds no table of numbers, and is in no other known format.")
    usual = Counter(map(len, sample)).most_common(1)[0][0]

    def is_data(fields: list[str]) -> bool:
        kinds = [is_number(f) or f.lower() in MISSING for f in fields]
        return any(fields) and all(
            kind for kind, wanted in zip(kinds, numeric, strict=False) if wanted
        )

    width = usual if delimiter == " " else max(len(row.fields) for row in rows)
    filled = [
        [f[i] for f in sample if i < len(f) and f[i].lower() not in MISSING] for i in range(width)
    ]
    numeric = [_holds_numbers(column) for column in filled]
    numbers = (n for n, r in enumerate(rows) if is_data(r.fields) and any(map(is_number, r.fields)))
    first = next(numbers, len(rows))
    while first and (is_data(rows[first - 1].fields) or _is_faulty(rows, first - 1, numeric)):
        first -= 1  # past rows that are all holes, or hold a bad value
    for row in rows[:first][-1:]:  # a mistyped first row must not pass for a title
        starts = [
            re.match(r"[-+]?\.?\d", f) for f, n in zip(row.fields, numeric, strict=False) if n
        ]
        if sum(map(bool, starts)) > (usual - 1) / 2 and len(row.fields) >= usual:
            raise InputError(f"Line {row.line} of {path} is neither a header nor all numbers.")
    if delimiter == " ":
        for row in rows[first:]:
            if len(row.fields) != width:
                raise InputError(
                    f"Line {row.line} of {path} has {len(row.fields)} columns, not {width}."
                )
    numbered = [str(n) for n in range(usual)]
    if rows[first:] and rows[first].fields == numbered and any("." in f for f in rows[-1].fields):
        return [], rows[first + 1 :], numeric  # pandas's default header
    units = first > 1 and are_units(rows[first - 1].fields)
    header = rows[first - 1 - units].fields if first else []
    indexed = len(header) == usual - 1 and counts_rows([row.fields[0] for row in rows[first:]])
    lone = usual > 1 and not any(header[1:])
    if not indexed and (lone or (delimiter == " " and len(header) != width)):  # a title
        header = []
    if not header and _numbers_lists(rows[first:]):
        header, first = rows[first].fields, first + 1
    if not rows[first:]:
        raise InputError(f"{path} holds no row that is all numbers.")
    return header, rows[first:], numeric


def _is_faulty(rows: list[Row], index: int, numeric: list[bool]) -> bool:
    """Whether a row above the first good one is data with a bad value, and no header."""
    fields, below = rows[index].fields, [row.fields for row in rows[index + 1 : index + 200]]
    if any(_FAULT.fullmatch(f) for f, wanted in zip(fields, numeric, strict=False) if wanted):
        return True
    if not index or {len(fields), len(rows[index - 1].fields)} != {len(numeric)}:
        return False
    # Under a header, it has a name that its column has again and again.
    names = [(n, field) for n, field in enumerate(fields) if field and not numeric[n]]
    return any(sum(own[n : n + 1] == [field] for own in below) > 1 for n, field in names)


def counts_rows(fields: list[str]) -> bool:
    return len(fields) > 2 and any(
        all(field == str(n) for n, field in enumerate(fields, first)) for first in (0, 1)
    )


def are_units(fields: list[str]) -> bool:
    return all(re.fullmatch(r"|[(\[].*[)\]]|[mµu]?s|-", field) for field in fields)


def _numbers_lists(rows: list[Row]) -> bool:
    """Whether the first row holds cells' numbers, above columns of rising times."""
    if len(rows) < 4 or not all(field.isdigit() for field in rows[0].fields):
        return False
    columns = zip_longest(*(row.fields for row in rows[:200]), fillvalue="")
    each = [[float(f.replace(",", ".")) for f in c if is_number(f)] for c in columns]
    rising = all(a < b or b == 0 for c in each for a, b in pairwise(c[1:]))
    fractions = all(any(value % 1 for value in c) for c in each if any(c[1:]))
    return rising and fractions and any(c[1:] and c[0] > c[1] for c in each)
