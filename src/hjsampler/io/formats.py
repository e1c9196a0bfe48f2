"""Opens a table in any format, told by its content rather than by its name."""

import os
import reprlib
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from hjsampler.errors import InputError, warn
from hjsampler.io.columns import Table, listing
from hjsampler.io.delimited import read_text
from hjsampler.io.layout import HEAD, MAX_CELLS, MAX_COLUMNS, Row, collect, find_layout, is_datum
from hjsampler.model.clock import dates_or_formulas

MAX_ARRAY_BYTES = 2_000_000_000  # once unpacked, so that a small archive cannot fill the memory
MAX_TEXT_BYTES = 500_000_000  # its cells take about ten times as much memory
MAX_SHEET_ROWS = 1_048_576  # Excel's own limit.


def read_table(path: Any, wanted: Collection[str], dim: int | None, as_text: bool = False) -> Table:
    """The table in a file, or in a data frame or a mapping of columns that stands in for one.

    Args:
        wanted, dim: The expected names of columns, and their number if that is known.
        as_text: Keep each cell as it is written, since labels such as 3.1 and 3.10 differ.
    """
    if hasattr(path, "keys"):
        return _from_columns(path)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A table must be the path of a file, a data frame or a mapping, not {reprlib.repr(path)}.")
    source = str(path)
    try:
        with Path(os.path.expanduser(path)).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            magic = file.peek(8)
            if magic.startswith(b"\x93NUMPY"):
                check_size(source, size, MAX_ARRAY_BYTES)
                with damage(source, ".npy"):
                    return _from_arrays(source, {"": np.load(file, allow_pickle=False)}, as_text)
            if magic.startswith(b"PK\x03\x04"):
                return _read_archive(source, file, wanted, as_text)
            if magic.startswith(b"\xd0\xcf\x11\xe0"):
                raise InputError(f"{source} is an old .xls workbook or has a password. Save it as .xlsx or CSV.")
            check_size(source, size, MAX_TEXT_BYTES)
            content = file.read(size or MAX_TEXT_BYTES + 1)  # A pipe has no size.
            check_size(source, len(content), MAX_TEXT_BYTES)
    except OSError as error:
        raise InputError(f"Cannot read {os.path.abspath(path)}: {error.strerror}. Check the path.") from None
    return read_text(source, content, wanted, dim, as_text)


def check_size(source: str, size: int, limit: int) -> None:
    if size > limit:
        cure = "Keep fewer rows" + ", or save it as .npy" * (limit < MAX_ARRAY_BYTES)
        raise InputError(f"{source} holds {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB. {cure}.")


@contextmanager
def damage(source: str, kind: str) -> Iterator[None]:
    """NumPy, zipfile and openpyxl raise errors of many types for a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if "allow_pickle" in str(error):
            raise InputError(f"{source} holds Python objects, which are never loaded. Save floats.") from None
        raise InputError(f"{source} is not a readable {kind} file ({str(error)[:200]}). Save it again.") from None


def _read_archive(source: str, file: BinaryIO, wanted: Collection[str], as_text: bool) -> Table:
    with damage(source, ".npz or .xlsx"):
        with zipfile.ZipFile(file) as archive:
            members, size = archive.namelist(), sum(member.file_size for member in archive.infolist())
        file.seek(0)
        if all(member.endswith(".npy") for member in members):
            check_size(source, size, MAX_ARRAY_BYTES)
            with np.load(file, allow_pickle=False) as arrays:
                return _from_arrays(source, dict(arrays), as_text)
        if "xl/workbook.xml" not in members:
            raise InputError(f"{source} is an archive, but not .npz or .xlsx. Save the table as one, or as CSV.")
        check_size(source, size, MAX_TEXT_BYTES)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.
            sheets = _read_sheets(source, file)
    title, rows = next(iter(sheets.items()), ("", []))
    if len(sheets) > 1:
        warn(f"{source} has numbers on the sheets {listing(sheets)}. Only {title!r} is read.")
    return collect(source, rows, find_layout(source, rows[:HEAD], wanted))


def _from_arrays(source: str, arrays: dict[str, np.ndarray], as_text: bool) -> Table:
    """One array is the table. Several, or the fields of a structured one, are its named columns."""
    first = next(iter(arrays.values()))
    named = len(arrays) > 1 or first.dtype.names is not None
    if len(arrays) == 1 and first.dtype.names:
        arrays = {name: first[name] for name in first.dtype.names}
    arrays = {name: np.atleast_1d(array) for name, array in arrays.items()}
    if len({len(a) for a in arrays.values()}) > 1 or any(a.ndim > 2 or not a.size for a in arrays.values()):
        shapes = ", ".join(f"{name} {array.shape}".strip() for name, array in list(arrays.items())[:12])
        raise InputError(
            f"{source} holds {shapes}. Save one array of shape (rows, columns), or one of equal length for each column."
        )

    header, blocks = [], []
    for name, array in arrays.items():
        block = array.reshape(len(array), -1)
        if block.dtype.kind not in "fiubMUS":
            raise InputError(f"{source} holds values of type {block.dtype}. Save real numbers.")
        if block.shape[1] > MAX_COLUMNS:
            raise InputError(f"{source} has shape {array.shape}: over {MAX_COLUMNS:,} columns. Transpose it.")
        header += [name] if block.shape[1] == 1 else [f"{name}[{i}]" for i in range(block.shape[1])]
        is_numeric = block.dtype.kind in ("fb" if as_text else "fiub")
        blocks.append(block.astype(float, copy=False) if is_numeric else block.astype(str))
    if any(block.dtype.kind == "U" for block in blocks):
        blocks = [block.astype(str).astype(object) for block in blocks]
    cells = np.hstack(blocks) if len(blocks) > 1 else blocks[0]
    return Table(source, header if named else None, cells, range(1, len(cells) + 1))


def _from_columns(columns: Any) -> Table:
    """A data frame's index is a column too, if it has a name or holds dates."""
    if hasattr(columns, "reset_index"):
        if columns.index.name is None and columns.index.dtype.kind in "Mm":
            columns = columns.rename_axis("time")
        columns = columns.reset_index(drop=columns.index.names == [None]) if columns.ndim == 2 else {}
    header = [str(name) for name in columns.keys()]  # noqa: SIM118
    each = [list(map(_text, dates_or_formulas(column))) for _, column in columns.items()]
    count = max(map(len, each), default=0)
    if not count or any(len(cells) not in (1, count) for cells in each):
        raise InputError("The table needs at least one row, and columns of one length. One value may fill a column.")
    cells = np.array([cells * (count // len(cells)) for cells in each], dtype=object).T
    return Table("the table", header, cells, range(count))


def _text(entry: Any) -> str:
    if entry is None or type(entry).__name__ == "NAType" or entry != entry:
        return ""
    return repr(float(entry)).removesuffix(".0") if isinstance(entry, float) else str(entry)


def _read_sheets(source: str, file: BinaryIO) -> dict[str, list[Row]]:
    """The rows of each visible sheet that has numbers."""
    from openpyxl import load_workbook

    sheets = {}
    with (
        closing(load_workbook(file, read_only=True, data_only=True)) as values,
        closing(load_workbook(file, read_only=True)) as formulas,
    ):
        for sheet in values.worksheets:
            if sheet.sheet_state == "visible":
                rows = _read_sheet(source, sheet, formulas[sheet.title])
                if any(is_datum(cell) for _, cells in rows[:HEAD] for cell in cells):
                    sheets[sheet.title] = rows
    return sheets


def _read_sheet(source: str, sheet: Any, formulas: Any) -> list[Row]:
    rows: list[Row] = []
    gaps, width = set(), 0
    for view in (sheet, formulas):
        view.reset_dimensions()  # Some writers state a wrong size, which would cut the table short.
    for number, cells in enumerate(sheet.iter_rows(), 1):
        width = max(width, len(cells))
        if number > MAX_SHEET_ROWS or (len(rows) + 1) * width > MAX_CELLS:
            raise InputError(f"{source} has more than {MAX_CELLS:,} cells or too many rows. Save it as .npy.")
        gaps |= {(number, c) for c, cell in enumerate(cells) if cell.value is None and cell.data_type == "n"}
        texts = ["" if cell.value is None else str(cell.value).strip() for cell in cells]
        if any(texts):
            rows.append((number, texts))
    # A formula that no spreadsheet program has computed would pass for a missing value.
    for number, cells in enumerate(formulas.iter_rows() if gaps else (), 1):
        for column, cell in enumerate(cells):
            if cell.data_type == "f" and (number, column) in gaps:
                raise InputError(
                    f"{source}, row {number}, column {column + 1}: the formula has no stored value. "
                    "Open the workbook in a spreadsheet program and save it."
                )
    return [(number, texts + [""] * (width - len(texts))) for number, texts in rows]
