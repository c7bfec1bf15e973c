"""What a file holds, whatever its format."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits import limits
from subunits.data import naming
from subunits.data.movie import Movie
from subunits.errors import InputError

_LISTED = 40


@dataclass
class Variable:
    """An array that is read when asked for, or a list of such, as a MATLAB cell array is.

    `facts` are what the format itself says about it, such as the unit of its times. A large
    one is a function that gives it.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    source: Callable[[], Any]  # gives an array, a Movie or a list of Variables
    facts: dict[str, Any] = field(default_factory=dict)
    is_list: bool = False

    @classmethod
    def of(cls, array: NDArray | Movie, **facts: Any) -> "Variable":
        return cls(array.shape, array.dtype, lambda: array, facts)

    @classmethod
    def refusing(cls, message: str) -> "Variable":
        def refuse() -> None:
            raise InputError(message)

        return cls((1,), np.dtype(float), refuse)

    def known(self) -> dict[str, Any]:
        wanted = {key: fact for key, fact in self.facts.items() if key != "spelling"}
        return {key: fact() if callable(fact) else fact for key, fact in wanted.items()}

    def names(self) -> NDArray:
        """Its values as names. In text, 1.1 and 1.10 are two, and a long ID keeps every digit."""
        if "spelling" not in self.facts:
            values = np.ravel(self.load())
            return values.astype(str) if values.dtype.kind in "SO" else values
        spelt = self.facts["spelling"]()
        levels, rows = np.unique(spelt, return_inverse=True)
        plain = np.array([re.sub(r"^(-?\d+)[.,]0+$", r"\1", level) for level in levels])
        with suppress(InputError):
            values = self.load()
            if len(np.unique(values)) == len(np.unique(plain)) and values.dtype.kind == "f":
                return values if np.nanmax(np.abs(values), initial=0) < 2**53 else plain[rows]
        return plain[rows]

    @classmethod
    def listing(
        cls, items: list["Variable"], shape: tuple[int, ...] = (), **facts: Any
    ) -> "Variable":
        """`shape` is that of a cell array, whose items run down its columns."""
        wide = tuple(size for size in shape if size > 1)
        return cls(
            wide if wide[1:] else (len(items),),
            np.dtype(object),
            lambda: items,
            facts,
            is_list=True,
        )

    def nested(self, by_column: bool) -> "Variable":
        """A cell array with two axes as a list of its columns or of its rows. Others stay."""
        if not (self.is_list and len(self.shape) == 2):
            return self
        places = np.arange(math.prod(self.shape)).reshape(self.shape, order="F")
        items, lines = self.source(), places.T if by_column else places
        return Variable.listing([Variable.listing([items[n] for n in line]) for line in lines])

    def load(self, lazily: bool = False) -> Any:
        """An array or a list of them. With `lazily`, a Movie may stand for an array."""
        if self.is_list and len(self.shape) > 1:
            raise InputError(
                f"A cell array of shape {self.shape} could be read along either axis. For spike "
                "times, set data.spike_lists to what its columns are, cells or trials. Otherwise "
                "name its elements in a list."
            )
        if self.is_list:
            return [item.load() for item in self.source()]
        size = math.prod(self.shape) * self.dtype.itemsize
        # Its index of frames must fit, even where the values stay on disk.
        limits.require_memory(8 * max(self.shape, default=1), f"An array of shape {self.shape}")
        if not lazily:
            limits.require_memory(size, f"An array of shape {self.shape}")
        value = self.source()
        return value if lazily else np.asarray(value)


class Variables(dict[str, Variable]):
    def __init__(self, path: Path, kind: str) -> None:
        super().__init__()
        self.path, self.kind, self.visited = path, kind, 0
        self.facts: dict[str, Any] = {}  # that hold for all of it, such as invalid times
        self.texts: dict[str, Variable] = {}  # in a format of arrays; no pattern picks one
        self.aliases: dict[str, str] = {}  # other names for some variables
        self.skipped: dict[str, str] = {}  # what each is, and the way to read it

    def add_fields(self, name: str, variable: Variable) -> None:
        """Each field of a structured array is a column of its own."""
        for key in variable.dtype.names or ():
            dtype, source = variable.dtype[key], partial(_field, variable, key)
            self.add(f"{name}.{key}", Variable(variable.shape + dtype.shape, dtype.base, source))
        if not variable.dtype.names:
            self.add(name, variable)

    def skip(self, name: str, what: str, remedy: str = "Save its numbers as plain arrays.") -> None:
        self.check_count(1)
        self.skipped[name] = f"{what}. {remedy}"

    def add_text(self, name: str, values: NDArray) -> None:
        self.check_count(1)
        self.texts[name] = Variable.of(values)

    def get_any(self, name: str) -> Variable:
        return self[name] if name in self else self.texts[name]

    def beside(self, size: int, *roles: str) -> list[str]:
        """The variables that have so many values, and a name with one of these roles."""
        named = naming.with_role([*self.outline(), *self.texts], *roles)
        each = ((name, self.get_any(name)) for name in named)
        return [name for name, v in each if not v.is_list and math.prod(v.shape) == size]

    def why_not(self, pattern: str) -> str:
        """Of what fits the pattern, but was not read as numbers."""
        told = dict.fromkeys(self.texts, "text.") | self.skipped
        fitting = (
            n
            for n in told
            if fnmatchcase(_folded(n), _folded(pattern)) or pattern.startswith(f"{n}.")
        )
        return " ".join(f"{name} is {told[name]}" for name in islice(fitting, 3))

    def add(self, name: str, variable: Variable) -> Variable:
        self.check_count(1)
        self[name] = variable
        return variable

    def check_count(self, more: int) -> None:
        self.visited += more  # counts references too, which can repeat without end
        if self.visited > 2 * limits.VARIABLES or len(self) + more > limits.VARIABLES:
            raise InputError(f"{self.path} holds over {limits.VARIABLES} variables, the limit.")

    def check_depth(self, depth: int) -> None:
        if depth > limits.NESTING:
            raise InputError(f"{self.path} is nested over {limits.NESTING} levels deep, the limit.")

    def matches(self, pattern: str) -> list[str]:
        """The variable of that name, or else in any case, or else all that fit it as a pattern."""
        if pattern in self:
            return [pattern]
        if self.aliases.get(pattern) in self:
            return [self.aliases[pattern]]
        alike = [name for name in self if _folded(name) == _folded(pattern)]
        if len(alike) > 1:
            raise InputError(f"{pattern!r} could be {' or '.join(alike)} in {self.path}. Name one.")
        found = [name for name in self if fnmatchcase(_folded(name), _folded(pattern))]
        if len({re.sub(r"\d+", "", name) for name in found}) == 1:  # numbered: 2 comes before 10
            found.sort(key=lambda name: [int(number) for number in re.findall(r"\d+", name)])
        return alike or found

    def outline(self) -> list[str]:
        """The names, without those of lists' elements."""
        parents = {name: self.get(name.rpartition(".")[0]) for name in self}
        return [name for name, parent in parents.items() if not (parent and parent.is_list)]

    def holds(self) -> str:
        names = self.outline()
        more = f", and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
        holds = f"It holds: {', '.join(names[:_LISTED]) or 'nothing'}{more}."
        unread = (f"{name} is {what}" for name, what in islice(self.skipped.items(), 5))
        return f"{holds} Not read: {' '.join(unread)}" if self.skipped else holds


def _field(table: Variable, key: str) -> NDArray:
    return table.load()[key]


def _folded(name: str) -> str:
    return "_".join(name.casefold().split())


@contextmanager
def failing_as_damaged(path: Path) -> Iterator[None]:
    """A damaged file can make a reading library raise anything."""
    try:
        yield
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"Cannot read {path}: permission denied.") from None
    except MemoryError:
        raise InputError(f"Cannot read {path}: there is not enough memory.") from None
    except (NotImplementedError, ImportError) as error:
        raise InputError(f"{path} is stored in a way that is not read here: {error}.") from None
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"Cannot read {path}, which is damaged or cut short: {cause}.") from None
