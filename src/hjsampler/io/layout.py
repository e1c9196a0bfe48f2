"""Finds the table among the rows of a sheet: titles, the header, a row of units, then the body."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hjsampler.errors import InputError, warn
from hjsampler.io.cells import is_counter, is_limit, is_missing, is_number
from hjsampler.io.columns import Table, bare, listing
from hjsampler.io.dates import is_date

HEAD = 200  # The rows that are searched for the start of the body.
MAX_COLUMNS = 140_000  # two for each site of the largest field
MAX_CELLS = 20_000_000  # Held as text, each takes about 80 bytes.

_UNIT = re.compile(
    r"|[-%1]|[(\[].*[)\]]|\u00b0.*|[\w^]+/[\w^/]+|[kcmn\u00b5]?[mgsl][23]?|min|h|days?|years?|units?|kPa|Pa|Hz"
)
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)

Row = tuple[int, list[str]]  # Its number in the file, and its cells.


class Layout(NamedTuple):
    header: list[str] | None
    start: int  # The number of the body's first row.
    width: int


def is_datum(cell: str) -> bool:
    return is_number(cell) or is_date(cell) or is_limit(cell)


def find_layout(
    source: str,
    head: Sequence[Row],
    wanted: Collection[str],
    comment: Row | None = None,
    *,
    commas: bool = False,
) -> Layout:
    """Only rows above the first row of data are ever skipped, so a bad row in the body is reported.

    Args:
        head: The first rows that are not empty.
        wanted: Names that mark a row as the header.
        comment: The last comment above the rows, where NumPy's `savetxt` puts a header.
        commas: Whether they separate the cells. A header that is too short then points to decimal commas.
    """
    if any(len(cells) > MAX_COLUMNS for _, cells in head):
        raise InputError(f"{source} has more than {MAX_COLUMNS:,} columns. Write one state a row.")
    rows = [(number, [cell.strip() for cell in cells]) for number, cells in head]
    data = [cells for _, cells in rows if any(map(is_datum, cells))]
    if not data:
        begins = f" It begins with {listing(rows[0][1])}." if rows else ""
        raise InputError(f"{source} has no rows of numbers.{begins}")
    typical = data[len(data) // 2 :]
    numeric = [c for c in range(_usual(map(len, typical))) if any(c < len(r) and is_datum(r[c]) for r in typical)]

    def in_body(cells: list[str]) -> bool:
        values = [cells[c] for c in numeric if c < len(cells)]
        enough = any(values) and (len(cells) > 1 or len(numeric) == 1)
        return enough and all(is_datum(value) or is_missing(value) for value in values)

    first = next((i for i, (_, cells) in enumerate(rows) if in_body(cells)), len(rows) - 1)
    body = [cells for _, cells in rows[first:]]
    filled, width = _usual(sorted(map(_filled, typical))), _usual(map(len, body))
    if _is_pandas_header(source, rows[first][0], body):
        return Layout(["" if not cell else f"column {cell}" for cell in body[0]], rows[first + 1][0], width)

    above = rows[:first]
    if not above and comment and _filled(comment[1]) <= width:
        above = [(comment[0], [cell.strip() for cell in comment[1]])]
    if above and not commas and len(above[-1][1]) == width - 1 and _has_row_labels(body):
        above[-1] = (above[-1][0], ["", *above[-1][1]])  # R gives the labels no header.
    chosen = _choose_header(source, above, filled, wanted)
    if chosen is None and commas and first and 1 < _filled(above[-1][1]) < filled:
        raise InputError(
            f"{source}, row {above[-1][0]} ({listing(above[-1][1])}) has fewer cells than the rows below it. "
            "Name every column. If the numbers have decimal commas, separate the cells with semicolons."
        )
    header = None if chosen is None else chosen[1][: _filled(chosen[1])]
    # A row with some bad cells still belongs to the body, where they are reported.
    below = (row for row in rows[:first] if chosen is None or row[0] > chosen[0])
    start = next((n for n, cells in below if len(cells) >= filled and not _is_text(cells)), rows[first][0])
    if header is None:
        return Layout(None, start, width)
    width = max(len(header), filled)
    return Layout(header + [""] * (width - len(header)), start, width)


def collect(source: str, rows: Iterable[Row], layout: Layout) -> Table:
    """The body as text. Every row must have the table's width."""
    cells: list[str] = []
    numbers = []
    for number, row in rows:
        if number < layout.start:
            continue
        if len(row) != layout.width and not _filled(row) <= layout.width <= len(row):
            raise InputError(
                f"{source}, row {number} has {len(row)} cells ({listing(row)}), but the table has "
                f"{layout.width} columns. Write NA for a missing value, and delete notes below the table."
            )
        cells += row[: layout.width]
        numbers.append(number)
        if len(cells) > MAX_CELLS:
            raise InputError(f"{source} has more than {MAX_CELLS:,} cells. Save it as .npy.")
    table = Table(source, layout.header, np.array(cells, dtype=object).reshape(-1, layout.width), numbers)
    for column, cell in enumerate(table.cells[-1]):
        if _SUMMARY.fullmatch(cell.strip()) and table.texts(column).count(cell.strip()) == 1:
            raise table.error(-1, column, f"{cell!r} marks a summary of the other rows. Delete this row.")
    return table


def _usual(counts: Iterable[int]) -> int:
    return Counter(counts).most_common(1)[0][0]


def _filled(cells: list[str]) -> int:
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1].strip()), 0)


def _is_text(cells: list[str]) -> bool:
    """Whether a row can be a title or a header. "3 kg" and "#DIV/0!" are bad data instead."""
    words = [cell for cell in cells if cell]
    return not any(map(is_datum, words)) and not all(re.match(r"[-+<>~]?\.?\d|#[A-Z]", w) for w in words)


def _has_row_labels(body: list[list[str]]) -> bool:
    labels = [cells[0] for cells in body]
    return is_counter(labels) or not any(is_datum(label) or is_missing(label) for label in labels)


def _is_pandas_header(source: str, number: int, body: list[list[str]]) -> bool:
    """Whether the first row is the 0, 1, 2, ... that pandas writes over columns with no names."""
    top, rest = body[0], body[1:]
    labels = top[1:] if top[0] == "" else top
    if not rest or labels != [str(n) for n in range(len(labels))]:
        return False
    if top[0] == "":
        indices = [cells[0] for cells in rest]
        return all(index.isdigit() for index in indices) and (indices[0] == "0" or len(labels) > 1)
    if any(cell.lstrip("-").isdigit() or is_date(cell) for cells in rest for cell in cells):
        return False
    is_header = len(rest) >= HEAD // 2  # So many rows were not typed, and only this one has whole numbers.
    warn(
        f"{source}, row {number} ({listing(top)}) may be data or a header from pandas, and is read as "
        f"{'a header' if is_header else 'data'}. Name the columns to remove the doubt."
    )
    return is_header


def _choose_header(source: str, above: list[Row], filled: int, wanted: Collection[str]) -> Row | None:
    names = {bare(name) for name in wanted}

    def matches(row: Row) -> int:
        return len(names.intersection(map(bare, row[1])))

    texts = [row for row in above if _is_text(row[1])]
    candidates = [row for row in texts if _filled(row[1]) >= filled or (matches(row) and len(row[1]) >= filled)]
    if not candidates:  # A header such as "time,1,2" is known only by a name.
        return next((row for row in above[-1:] if matches(row) and len(row[1]) >= filled), None)
    if len(candidates) > 1 and all(map(_UNIT.fullmatch, candidates[-1][1])) and not matches(candidates[-1]):
        candidates.pop()
    chosen = max(reversed(candidates), key=matches)
    for number, cells in candidates:
        if number > chosen[0] or (number == chosen[0] - 1 and not matches(chosen)):
            warn(f"{source}: row {chosen[0]} is the header, and row {number} ({listing(cells)}) is skipped.")
    return chosen
