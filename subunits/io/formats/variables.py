"""What a file holds, whatever its format."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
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

Shape = tuple[int, ...]

_LISTED = 40  # names in a message


@dataclass(eq=False)
class Variable:
    """An array that is read when asked for, or a list of such, as a MATLAB cell array is.

    `facts` are what the format itself says about it, such as the unit of its times. A large
    one is a function that gives it.
    """

    shape: Shape
    dtype: np.dtype
    source: Callable[[], Any]  # gives an array, a Movie or a list of Variables
    facts: dict[str, Any] = field(default_factory=dict)
    is_list: bool = False
    name: str = ""
    file: Any = None  # the Variables that hold it

    @classmethod
    def of(cls, array: NDArray | Movie, **facts: Any) -> "Variable":
        return cls(array.shape, array.dtype, lambda: array, facts)

    @classmethod
    def refusing(cls, message: str, shape: Shape = (1,), dtype: Any = float) -> "Variable":
        """Return a variable that raises `message` when it is loaded."""

        def refuse() -> None:
            raise InputError(message)

        return cls(shape, np.dtype(dtype), refuse)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def unit(self) -> str | None:
        """The unit of time that its format or its name states."""
        return self.facts.get("unit") or naming.unit_in(self.name)

    def _reading(self) -> Any:
        return failing_as_damaged(self.file.path) if self.file else nullcontext()

    def known_facts(self) -> dict[str, Any]:
        """Return the facts, with those that are functions evaluated."""
        with self._reading():
            return {key: fact() if callable(fact) else fact for key, fact in self.facts.items()}

    def names(self) -> NDArray:
        """Return its values as names. In text, 1.1 is not 1.10, and long IDs keep every digit."""
        if "spelling" not in self.facts:
            values = np.ravel(self.load())
            return values.astype(str) if values.dtype.kind in "SO" else values
        levels, rows = np.unique(self.facts["spelling"].astype(str), return_inverse=True)
        plain = np.array([re.sub(r"^(-?\d+)[.,]0+$", r"\1", level) for level in levels])
        with suppress(InputError):
            values = self.load()
            if len(np.unique(values)) == len(np.unique(plain)) and values.dtype.kind == "f":
                return values if np.nanmax(np.abs(values), initial=0) < 2**53 else plain[rows]
        return plain[rows]

    @classmethod
    def listing(cls, items: list["Variable"], shape: Shape = (), **facts: Any) -> "Variable":
        """Return a list. `shape` is that of a cell array, whose items run down its columns."""
        wide = tuple(size for size in shape if size > 1)
        shape = wide if len(wide) > 1 else (len(items),)
        return cls(shape, np.dtype(object), lambda: items, facts, is_list=True)

    def nested(self, by_column: bool) -> "Variable":
        """Turn a cell array with two axes into a list of its columns or of its rows."""
        if not (self.is_list and len(self.shape) == 2):
            return self
        places = np.arange(self.size).reshape(self.shape, order="F")
        items, lines = self.source(), places.T if by_column else places
        return Variable.listing([Variable.listing([items[n] for n in line]) for line in lines])

    def load(self, lazily: bool = False) -> Any:
        """Return an array or a list of them. With `lazily`, a Movie may stand for an array."""
        if self.is_list and len(self.shape) > 1:
            raise InputError(
                f"A cell array of shape {self.shape} could be read along either axis. For spike "
                "times, set data.spike_lists to what its columns are, cells or trials. Otherwise "
                "name its elements in a list."
            )
        if self.is_list:
            return [item.load() for item in self.source()]
        # Its index of frames must fit, even where the values stay on disk.
        index, values = 8 * max(self.shape, default=1), self.size * self.dtype.itemsize
        needed = index if lazily else max(index, values)
        limits.require_memory(needed, f"An array of shape {self.shape}")
        with self._reading():
            return self.source() if lazily else np.asarray(self.source())


class Variables(dict[str, Variable]):
    """The variables of one file, by name."""

    def __init__(self, path: Path, kind: str, **variables: Variable) -> None:
        super().__init__({k: replace(v, name=k, file=self) for k, v in variables.items()})
        self.path, self.kind, self.visited = path, kind, 0
        self.facts: dict[str, Any] = {}  # that hold for all of it, such as invalid times
        self.texts: dict[str, Variable] = {}  # in a format of arrays; no pattern picks one
        self.aliases: dict[str, str] = {}  # other names for some variables
        self.skipped: dict[str, str] = {}  # what each is, and the way to read it

    def add_fields(self, name: str, variable: Variable) -> None:
        """Add a variable, or each field of a structured array as a variable."""
        for key in variable.dtype.names or ():
            dtype, source = variable.dtype[key], partial(_field, variable, key)
            self.add(f"{name}.{key}", Variable(variable.shape + dtype.shape, dtype.base, source))
        if not variable.dtype.names:
            self.add(name, variable)

    def skip(self, name: str, what: str, remedy: str = "Save its numbers as plain arrays.") -> None:
        self.check_count(1)
        self.skipped[name] = f"{what}. {remedy}"

    def add_text(self, name: str, values: Any) -> None:
        self.check_count(1)
        values = values if isinstance(values, Variable) else Variable.of(np.array(values, str))
        self.texts[name] = replace(values, name=name, file=self)

    def get_any(self, name: str) -> Variable:
        return self[name] if name in self else self.texts[name]

    def beside(self, size: int, *roles: str) -> list[Variable]:
        """Return the variables that have so many values, and a name with one of these roles."""
        named = map(self.get_any, naming.with_role([*self.outline(), *self.texts], *roles))
        return [variable for variable in named if not variable.is_list and variable.size == size]

    def why_not(self, pattern: str) -> str:
        """Explain what fits the pattern but was not read as numbers."""
        unread = dict.fromkeys(self.texts, "text.") | self.skipped
        fitting = (n for n in unread if _fits(n, pattern) or pattern.startswith(f"{n}."))
        return " ".join(f"{name} is {unread[name]}" for name in islice(fitting, 3))

    def add(self, name: str, variable: Variable) -> Variable:
        self.check_count(1)
        self[name] = replace(variable, name=name, file=self)
        return self[name]

    def check_count(self, more: int) -> None:
        self.visited += more  # counts references too, which can repeat without end
        if self.visited > 2 * limits.VARIABLES or len(self) + more > limits.VARIABLES:
            raise InputError(f"{self.path} holds over {limits.VARIABLES} variables, the limit.")

    def check_depth(self, depth: int) -> None:
        if depth > limits.NESTING:
            raise InputError(f"{self.path} is nested over {limits.NESTING} levels deep, the limit.")

    def matches(self, pattern: str) -> list[str]:
        """Return the variable of that name, in any case, or else all that fit it as a pattern."""
        if pattern in self:
            return [pattern]
        if self.aliases.get(pattern) in self:
            return [self.aliases[pattern]]
        alike = [name for name in self if _folded(name) == _folded(pattern)]
        if len(alike) > 1:
            raise InputError(f"{pattern!r} could be {' or '.join(alike)} in {self.path}. Name one.")
        found = [name for name in self if _fits(name, pattern)]
        if len({re.sub(r"\d+", "", name) for name in found}) == 1:  # numbered: 2 comes before 10
            found.sort(key=lambda name: [int(number) for number in re.findall(r"\d+", name)])
        return alike or found

    def outline(self) -> list[str]:
        """Return the names, without those of lists' elements."""
        parents = {name: self.get(name.rpartition(".")[0]) for name in self}
        return [name for name, parent in parents.items() if not (parent and parent.is_list)]

    def holds(self) -> str:
        """List the contents, for a message."""
        names = self.outline()
        more = f", and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
        holds = f"It holds: {', '.join(names[:_LISTED]) or 'nothing'}{more}."
        unread = (f"{name} is {what}" for name, what in islice(self.skipped.items(), 5))
        return f"{holds} Not read: {' '.join(unread)}" if self.skipped else holds


def _field(table: Variable, key: str) -> NDArray:
    return table.load()[key]


def _fits(name: str, pattern: str) -> bool:
    return fnmatchcase(_folded(name), _folded(pattern))


def _folded(name: str) -> str:
    return "_".join(name.casefold().split())


@contextmanager
def failing_as_damaged(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into an InputError."""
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
