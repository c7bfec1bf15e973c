"""Tables of numbers as text, as people and spreadsheets save them.

This module finds what a parser would have to be told: the separator, the titles above the table,
its header and its decimal mark.
"""

import csv
import json
import math
import re
import unicodedata
from collections import Counter
from functools import partial
from itertools import chain, compress, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from subunits import limits
from subunits.data import naming
from subunits.errors import InputError, warn
from subunits.io.formats.variables import Variable, Variables

Lines = dict[int, str]  # by line number

_LATIN_1 = {0xDC00 + byte: byte for byte in range(128, 256)}  # from bytes that are not UTF-8
_SAMPLE = 200  # lines, which decide the layout
_NAMED = {"tab": "\t", "space": " ", "comma": ",", "semicolon": ";", "point": "."}
_MISSING = ("", ".", "nan", "na", "n/a", "#n/a")
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|inf(inity)?)", re.I | re.ASCII)
_SPREADSHEET_ERROR = r"#(N/A|[A-Z/0]+[!?])"
_BAD_VALUE = re.compile(rf"{_SPREADSHEET_ERROR}|Err:\d+|None|null|NULL")
_COMMENT = re.compile(rf'[ \t"]*(?!{_SPREADSHEET_ERROR})(#|%|//|```)')
_UNIT = re.compile(r"|[(\[].*[)\]]|[mµu]?s|-")
_TOTAL = re.compile(r"((grand )?total|sum|mean|average):?", re.I)
_BROKEN_CELL = re.compile(
    r"""(?<![^,;|\t\r\n]) "                    # a quote that opens a cell
    (?: (?:[^"\r\n]|"")++ [\r\n]++             # a few lines, since the quote may be a stray one
        (?![-+.\d]*[,;|\t]) ){1,10}            # after which no row of numbers begins
    (?:[^"\r\n]|"")*+ " (?![^,;|\t\r\n])       # and the quote that closes it
    """,
    re.VERBOSE,
)
_BINARY = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")


class Table(NamedTuple):
    lines: NDArray  # each row's line number
    widths: NDArray  # each row's count of fields
    fields: NDArray  # (rows, columns) of text, empty past a row's end
    values: NDArray  # the same as numbers, or NaN
    words: NDArray  # whether each field is neither a number nor missing

    def take(self, rows: Any) -> "Table":
        return Table(*(part[rows] for part in self))

    def row(self, index: int) -> list[str]:
        return self.fields[index, : self.widths[index]].tolist()

    def numbers_in_row(self) -> NDArray:
        return (~np.isnan(self.values)).sum(1)


def is_text(head: bytes) -> bool:
    return not _BINARY.search(head.decode(json.detect_encoding(head), "replace"))


def read(path: Path, delimiter: str | None = None, decimal: str | None = None) -> Variables:
    """Read each column as a variable, named by its header or as column_0, and all as `table`."""
    delimiter, decimal = (_NAMED.get(given or "", given) for given in (delimiter, decimal))
    all_lines = _lines(path)
    lines = _without_comments(path, all_lines)
    top = min(lines, default=0)
    if declared := re.fullmatch(r'"?sep=(.)"?', lines.get(top, ""), re.I):  # as Excel takes it
        delimiter = delimiter or declared[1]
        del lines[top]
    delimiter = delimiter or _find_delimiter(path, lines, decimal)
    table = _parse(lines, delimiter)
    one_column = (table.widths[-_SAMPLE:] == 1).all()  # then "" is a hole, not an empty row
    is_empty = (table.fields == "").all(1) & ~one_column
    empty_lines, table = table.lines[is_empty], table.take(~is_empty)
    header, table, numeric = _find_layout(path, table, delimiter)
    while len(table.lines) > 1 and any(map(_TOTAL.fullmatch, table.fields[-1, :2])):
        warn(f"Line {table.lines[-1]} of {path} sums the table up, and is skipped.")
        table = table.take(slice(-1))
    if one_column and (empty := set(range(table.lines[0], table.lines[-1])) - all_lines.keys()):
        warn(f"{len(empty)} empty line(s) in {path} are skipped. Write NaN for a missing value.")
    _check_commas(path, table, numeric, decimal)

    above, units, commented = all_lines.get(table.lines[0] - 1, ""), [], []
    if len(header) == len(numeric) - 1 and _counts_rows(table.fields[:, 0]):
        header = ["", *header]  # R leaves the names of rows without a header
    if header:
        units = _split(above, delimiter)
    elif _COMMENT.match(above) and not re.search(r"[:=]\s*\S", above):  # as numpy.savetxt writes
        commented = _split(above.lstrip(" #%/"), delimiter)
        header = commented = commented if len(commented) == len(numeric) else []
    names = [dict(enumerate(header)).get(n) or f"column_{n}" for n in range(len(numeric))]
    variables = _columns(path, table, names, numeric, units if _are_units(units) else [])
    variables.facts["empty_lines"] = empty_lines[empty_lines > table.lines[0]]
    variables.aliases = {f"column_{n}": name for n, name in enumerate(commented)}
    return variables


def _lines(path: Path) -> Lines:
    """Return the lines that are not blank."""
    if path.stat().st_size > limits.TEXT_BYTES:
        raise InputError(f"{path} is over {limits.TEXT_BYTES / 1e9:g} GB, the limit for text.")
    raw = path.read_bytes()
    text = raw.decode(json.detect_encoding(raw), "surrogateescape").translate(_LATIN_1)
    text = unicodedata.normalize("NFC", text).rstrip("\x1a")
    if _BINARY.search(text):
        raise ValueError("it holds bytes that are no text")
    text = text.replace("\u2212", "-").replace("\ufeff", "").replace("\xa0", " ")
    text = _BROKEN_CELL.sub(lambda cell: " ".join(cell[0].split()), text)
    return {n: line for n, line in enumerate(re.split(r"\r\n|\r|\n", text), 1) if line.strip()}


def _without_comments(path: Path, lines: Lines) -> Lines:
    """Drop comments. A row may begin with a name such as #3, if the others begin with names."""
    plain = {n: line for n, line in lines.items() if not _COMMENT.match(line)}
    rows = re.compile(r'"?#[^\s#,;|]+[,;|\t]\s*"?[-+.]?\d')
    if doubtful := {n: line for n, line in lines.items() if rows.match(line)}:
        later = list(plain.values())[len(plain) // 2 :][-_SAMPLE:]
        if not all(re.match(r'\s*"?[-+.,;]?\d', line) for line in later):
            return dict(sorted((plain | doubtful).items()))
        first = min(doubtful)
        warn(f"{len(doubtful)} line(s) of {path} are skipped as comments, from line {first}.")
    return plain


def _split(line: str, delimiter: str) -> list[str]:
    """Return a line's fields. A remark at its end goes, unless it is a name such as "unit #2"."""
    before, mark, after = line.partition(" #")
    if mark and '"' not in line and not (re.fullmatch(r"\d*", after) and before[-1:].isalpha()):
        line = before if before.rstrip()[-1:].isdigit() or delimiter not in after else line
    if delimiter == " ":
        return [word.strip('"') for word in line.split()]
    if '"' in line:  # a line at a time, so that an open quote swallows no other
        reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
        return [field.strip() for field in next(reader)]
    return [field.strip() for field in line.split(delimiter)]


def _parse(lines: Lines, delimiter: str) -> Table:
    """Split the lines into one row each."""
    rows = [_split(line, delimiter) for line in lines.values()]
    widths = np.array([*map(len, rows)], int)
    limits.require_memory(17 * len(rows) * widths.max(initial=1), "The table")
    fields = np.full((len(rows), widths.max(initial=1)), "", object)
    fields[np.arange(fields.shape[1]) < widths[:, None]] = np.fromiter(chain(*rows), object)
    values = np.vectorize(_number, [float])(fields)
    words = np.isnan(values)
    words[words] = [field.lower() not in _MISSING for field in fields[words]]
    return Table(np.array(list(lines)), widths, fields, values, words)


def _number(field: str) -> float:
    return float(field.replace(",", ".")) if _NUMBER.fullmatch(field) else math.nan


def _find_delimiter(path: Path, lines: Lines, decimal: str | None) -> str:
    """Return the separator that gives the most rows of numbers."""
    sample = dict(islice(lines.items(), _SAMPLE))

    def rows_of_numbers(delimiter: str) -> int:
        table = _parse(sample, delimiter)
        return int(((table.widths > 1) & (table.numbers_in_row() > 0)).sum())

    def lines_with(pattern: str) -> int:
        return sum(bool(re.search(pattern, line)) for line in sample.values())

    half, by_commas = len(sample) / 2, rows_of_numbers(",")
    least = lines_with(r"\d") / 2
    if lines_with(r"\d\.\d") > half:  # then a comma separates, and a rarer mark is part of names
        least = max(least, by_commas - 2)
    for delimiter in ("\t", ";", "|"):
        if rows_of_numbers(delimiter) >= least > 0:
            return delimiter
    words = (line.split() for line in sample.values() if ", " not in line and " ," not in line)
    spaced = sum(len(fields) > 1 and all(map(_NUMBER.fullmatch, fields)) for fields in words)
    if spaced > half or (not by_commas and (spaced or rows_of_numbers(" ") > half)):
        return " "

    # Lines such as 0,5 are two columns, or one with decimal commas.
    texts = [line.strip() for line in lines.values()]
    first = next((n for n, text in enumerate(texts) if re.match(r'"?[-+.]?\d', text)), 0)
    commas = ["," in text for text in texts[first:]]
    fraction = re.compile(r"[-+]?\d+(,\d+)?(e[-+]?\d+)?", re.I)
    if decimal == "." or not (any(commas) and all(map(fraction.fullmatch, texts[first:]))):
        return ","
    if decimal is None and first and len(_split(texts[first - 1], ",")) == 2:
        return ","
    if decimal == "," or not all(commas):
        return ";"  # one column
    raise InputError(
        f"In {path}, {texts[first]!r} on line {list(lines)[first]} could be two columns, or one "
        "number with a decimal comma. Set data.decimal=point or data.decimal=comma."
    )


def _find_layout(path: Path, table: Table, delimiter: str) -> tuple[list[str], Table, NDArray]:
    """Return the header, the rows of data, and which columns hold numbers."""
    has_number = table.numbers_in_row() > 0
    if not has_number.any():
        raise InputError(f"{path} holds no table of numbers, and is in no other known format.")
    sample = table.take(np.flatnonzero(has_number)[:_SAMPLE])
    usual = Counter(sample.widths).most_common(1)[0][0]
    width = usual if delimiter == " " else table.widths.max()
    # Names may be numbers in part. Words above a column's first number may be a title's.
    numbers, words = ~np.isnan(sample.values[:, :width]), sample.words[:, :width]
    numeric = (numbers.sum(0) >= words.sum(0)) & ((words & (numbers.cumsum(0) > 0)).sum(0) < 3)

    is_data = (table.fields != "").any(1) & ~(table.words[:, :width] & numeric).any(1)
    # Under the header, a row may hold nothing but a remark or a key press.
    under_names = table.words[:-1, :width][:, numbers.any(0)].all(1)
    is_data[1:] |= (table.fields[1:, :width] == "")[:, numbers.any(0)].all(1) & under_names
    first = int(np.argmax([*(is_data & has_number), True]))
    while first and (is_data[first - 1] or _has_bad_value(table, first - 1, numeric)):
        first -= 1
    above, data = table.row(first - 1) if first else [], table.take(slice(first, None))
    digits = [x for x in compress(above, numeric) if re.match(r"[-+]?\.?\d", x)]
    if len(digits) > (usual - 1) / 2 and len(above) >= usual:  # a mistyped first row is no title
        line = table.lines[first - 1]
        raise InputError(f"Line {line} of {path} is neither a header nor all numbers.")
    if not len(data.lines):
        raise InputError(f"{path} holds no row that is all numbers.")
    if delimiter == " " and (uneven := data.widths != width).any():
        line, found = data.lines[uneven][0], data.widths[uneven][0]
        raise InputError(f"Line {line} of {path} has {found} columns, not {width}.")

    if data.row(0) == [*map(str, range(usual))] and "." in "".join(data.row(-1)):
        return [], data.take(slice(1, None)), numeric  # pandas's default header
    header = table.row(first - 2) if first > 1 and _are_units(above) else above
    is_title = (usual > 1 and not any(header[1:])) or (delimiter == " " and len(header) != width)
    if is_title and not (len(header) == usual - 1 and _counts_rows(data.fields[:, 0])):
        header = []
    if not header and _starts_with_cell_numbers(data):
        return data.row(0), data.take(slice(1, None)), numeric
    return _with_rows_above(header, table, first - 1 - _are_units(above)), data, numeric


def _with_rows_above(header: list[str], table: Table, row: int) -> list[str]:
    """Tell repeated names apart by the headers above `row`, as a pose tracker's: nose_x, paw_x."""
    is_pose = header[:1] == ["coords"]
    while row > 0 and len(upper := table.row(row - 1)) == len(header) and any(upper[1:]):
        if len(set(named := [*filter(None, header)])) == len(named) and header[0] != "coords":
            break
        for n in range(1, len(upper)):  # a merged cell is empty but for its first column
            upper[n] = upper[n] or upper[n - 1]
        header = ["_".join(filter(None, pair)) for pair in zip(upper, header, strict=True)]
        row -= 1
    return ["", *header[1:]] if is_pose else header


def _has_bad_value(table: Table, index: int, numeric: NDArray) -> bool:
    """Whether a row above the first good one is data with a bad value, and no header."""
    fields = table.fields[index : index + _SAMPLE, : len(numeric)]
    if any(map(_BAD_VALUE.fullmatch, fields[0, numeric])):
        return True
    under_header = index > 0 and (table.widths[index - 1 : index + 1] == len(numeric)).all()
    name_recurs = (fields[0] != "") & ~numeric & ((fields[1:] == fields[0]).sum(0) > 1)
    return bool(under_header and name_recurs.any())


def _starts_with_cell_numbers(table: Table) -> bool:
    """Whether the first row holds whole numbers, above columns of rising times."""
    if len(table.lines) < 4 or not all(map(str.isdigit, table.row(0))):
        return False
    columns = [column[~np.isnan(column)] for column in table.values[:_SAMPLE].T]
    rising = all(((c[1:-1] < c[2:]) | (c[2:] == 0)).all() for c in columns)
    fractions = all((c != c.round()).any() for c in columns if c[1:].any())
    return rising and fractions and any(len(c) > 1 and c[0] > c[1] for c in columns)


def _counts_rows(fields: NDArray) -> bool:
    first = int(fields[:1].tolist() == ["1"])
    return len(fields) > 2 and all(field == str(n) for n, field in enumerate(fields, first))


def _are_units(fields: list[str]) -> bool:
    return all(map(_UNIT.fullmatch, fields))


def _check_commas(path: Path, table: Table, numeric: NDArray, decimal: str | None) -> None:
    fields = table.fields[:, np.flatnonzero(numeric)]
    commas = {n: field for n, field in enumerate(fields.flat) if "," in field}
    if not commas:
        return
    value, line = commas[min(commas)], table.lines[min(commas) // fields.shape[1]]
    if decimal == "." or any("." in field.strip(".") for field in fields.flat):
        raise InputError(
            f"{path} has {value!r} on line {line}, among numbers with decimal points. Save it with "
            "one decimal mark, and without thousands separators."
        )
    if not decimal and all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", f) for f in commas.values()):
        raise InputError(
            f"In {path}, the comma of {value!r} on line {line} could mark thousands or decimals. "
            "Set data.decimal=comma, or save it without thousands separators."
        )


def _columns(
    path: Path, table: Table, names: list[str], numeric: NDArray, units: list[str]
) -> Variables:
    variables, in_table = Variables(path, "text"), {}
    for index, name in enumerate(names):
        length = np.flatnonzero(table.fields[:, index] != "").max(initial=-1) + 1
        fields, words = table.fields[:length, index], table.words[:, index]
        if name in variables:
            raise InputError(f"Two columns of {path} are named {name!r}. Rename one.")
        if not length and name.startswith("column_"):  # a named one may be a silent trial
            continue
        if not numeric[index]:
            column = Variable.of(_words_or_truths(fields.astype(str)))
        elif words.any():  # refused only if it is used as numbers, since it may hold names
            word, line = fields[words.argmax()][:40], table.lines[words.argmax()]
            message = f"{word!r} on line {line} of {path} is not a number."
            column = Variable.refusing(message, fields.shape)
        else:
            column = Variable.of(table.values[:length, index].copy())
        column.facts |= {"spelling": fields, "rows": len(words)}
        column.facts["has_words"] = words.any()
        column.facts["unit"] = naming.unit_called(units[index]) if units[index:] else None
        variables.add(name, column)
        unnamed = name == "column_0" and names[-1] != f"column_{len(names) - 1}"
        is_index = index == 0 and (unnamed or naming.role(name) == "index") and _counts_rows(fields)
        if numeric[index] and not is_index:
            in_table[name] = column
    if in_table and len(variables) > 1:
        shape = (max(column.shape[0] for column in in_table.values()), len(in_table))
        stacked = partial(_stacked, list(in_table.values()), shape)
        whole = Variable(shape, np.dtype(float), stacked, {"columns": list(in_table)})
        variables.add("table", variables.get("table", whole))
    return variables


def _words_or_truths(fields: NDArray) -> NDArray:
    """Turn a column of True and False into 1 and 0, with NaN where it has neither."""
    lower = np.char.lower(fields)
    if not np.isin(lower, ("true", "false", *_MISSING)).all():
        return fields
    return np.where(np.isin(lower, _MISSING), np.nan, lower == "true")


def _stacked(columns: list[Variable], shape: tuple[int, int]) -> NDArray:
    table = np.full(shape, np.nan)
    for target, column in zip(table.T, columns, strict=True):
        target[: column.shape[0]] = column.load()
    return table
