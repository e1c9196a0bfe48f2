"""A table as read from any format, and the look-up of its columns by name."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from hjsampler.errors import InputError


@dataclass
class Table:
    """The body of a table.

    Attributes:
        source: The file, as messages call it.
        cells: Shape (rows, columns): floats if the file holds only numbers, else strings.
        rows: The number of each row in the file, from 1.
        semicolons: Whether they separate the cells, as they do where decimals have a comma.
    """

    source: str
    header: list[str] | None
    cells: np.ndarray
    rows: Sequence[int]
    semicolons: bool = False

    @property
    def width(self) -> int:
        return self.cells.shape[1]

    def name(self, column: int) -> str:
        return self.header[column] if self.header else ""

    def describe(self, columns: Iterable[int]) -> str:
        return listing(self.name(column) or column + 1 for column in columns)

    def texts(self, column: int, count: int | None = None) -> list[str]:
        """The first `count` cells of a column."""
        cells = self.cells[:count, column].tolist()
        if self.cells.dtype == object:
            return [cell.strip() for cell in cells]
        return [repr(cell).removesuffix(".0") for cell in cells]

    def is_blank(self, column: int) -> bool:
        return not self.name(column) and not any(self.texts(column, 1)) and not any(self.texts(column))

    def is_index(self, column: int) -> bool:
        """Whether this is the column of row labels that pandas and R put first."""
        labels = (re.fullmatch(r"|Unnamed: \d+(\.\d+)?|index|#", self.name(c)) for c in range(column + 1))
        return self.header is not None and all(labels)

    def error(self, row: int, column: int, message: str) -> InputError:
        name = f" ({self.name(column)[:40]!r})" if self.name(column) else ""
        return InputError(f"{self.source}, row {self.rows[row]}, column {column + 1}{name}: {message}")

    def find(self, names: Sequence[str]) -> list[int | None]:
        """The column of each name: spelled the same, else in another case, else with a unit after it."""
        found: list[int | None] = [None] * len(names)
        keys: tuple[Callable[[str], str], ...] = (str, folded, bare)
        for key in keys:
            if None not in found:
                break
            free: dict[str, list[int]] = {}
            for column in sorted(set(range(self.width)) - set(found)):
                free.setdefault(key(self.name(column)), []).append(column)
            wanted = {index: key(name) for index, name in enumerate(names) if found[index] is None}
            for index, name in wanted.items():
                if name and name in free:
                    if len(free[name]) > 1 or list(wanted.values()).count(name) > 1:
                        raise InputError(
                            f"{self.source}: it is not clear which column is {names[index]!r}, among "
                            f"{self.describe(range(self.width))}. Give exactly one column each name."
                        )
                    found[index] = free[name][0]
        return found


def folded(name: str) -> str:
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def bare(name: str) -> str:
    """The name with no unit: "Flow (m3/s)" gives "flow". An index, as in "x[0]", is part of the name."""
    name = re.sub(r" ?[(\[](?!\d+[)\]])[^(\[]*[)\]]$", "", folded(name))
    return re.sub(r"^y[ \[](\d+)\]?$", r"y\1", name)  # Formulas write y0 as y[0].


def listing(items: Iterable[object]) -> str:
    shown = [repr(item[:40] if isinstance(item, str) else item) for item in items]
    return ", ".join(shown[:12]) + ", ..." * (len(shown) > 12)
