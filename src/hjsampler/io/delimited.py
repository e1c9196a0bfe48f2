"""Text tables: their encoding, their separator and their rows."""

import codecs
import contextlib
import csv
import re
from collections.abc import Collection, Iterator, Sequence
from itertools import islice

import numpy as np

from hjsampler.errors import InputError, warn
from hjsampler.io.columns import Table
from hjsampler.io.layout import HEAD, Row, collect, find_layout, is_datum

MAX_LINE = 4_000_000  # characters, which is 28 for each column of the widest table

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Excel's errors also begin with #, and they are bad cells.
_COMMENT = re.compile(r"#(?!N/A|DIV/0|VALUE!|REF!|NAME\?|NUM!|NULL!|##+(?:[,;\t]|$))|```|sep=.$")


def read_text(source: str, content: bytes, wanted: Collection[str], dim: int | None, as_text: bool = False) -> Table:
    """The table in a text file. `dim`, if known, settles whether "1,5" is one number or two."""
    lines = _decode(source, content).replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if max(map(len, lines)) > MAX_LINE:
        raise InputError(f"{source} has a line of more than {MAX_LINE:,} characters. Write one state a row.")
    numbers = [n for n, line in enumerate(lines, 1) if line.strip() and not _COMMENT.match(line.lstrip(" "))]
    kept = [lines[n - 1] for n in numbers]
    delimiter = _delimiter(source, kept[:HEAD], dim)

    comment = None
    if numbers and numbers[0] > 1 and (line := lines[numbers[0] - 2]).startswith("#"):
        comment = (numbers[0] - 1, _split(line.lstrip("# "), delimiter))
    head = list(islice(_rows(source, kept, numbers, delimiter), HEAD))
    layout = find_layout(source, head, wanted, comment, commas=delimiter == ",")

    if delimiter != ";" and not as_text:  # Between semicolons, a point may separate thousands.
        start = numbers.index(layout.start)
        with contextlib.suppress(ValueError):  # Plain numbers need no string for each cell.
            values = np.loadtxt(kept[start:], delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2)
            if values.shape == (len(kept) - start, layout.width) and "\u00a0" not in "".join(kept):
                return Table(source, layout.header, values, numbers[start:])
    table = collect(source, _rows(source, kept, numbers, delimiter), layout)
    table.semicolons = delimiter == ";"
    return table


def _decode(source: str, content: bytes) -> str:
    encoding = next((name for bom, name in _BOMS.items() if content.startswith(bom)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Code pages agree on digits and signs, so a wrong guess can only garble a column's name.
        text = content.decode("cp1252", errors="replace")
    if "\0" in text or re.search("[\x01-\x08\x0e-\x19]", text[:4096]):
        raise InputError(f"{source} is not a table that can be read. Save it as CSV, .xlsx, .npy or .npz.")
    return text.replace("\ufeff", "").rstrip("\x1a")


def _split(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # One cell longer than the csv module allows: this is not the delimiter.
        return [""]


def _rows(source: str, lines: Sequence[str], numbers: Sequence[int], delimiter: str) -> Iterator[Row]:
    spaced = (line.replace("\t", " ").strip() if delimiter == " " else line.rstrip(" ") for line in lines)
    reader = csv.reader(spaced, delimiter=delimiter, skipinitialspace=True, strict=True)
    done = 0
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield numbers[done], cells
            done = reader.line_num
    except csv.Error as error:
        raise InputError(f"{source}, row {numbers[done]} cannot be split ({error}). Check its quotes.") from None


def _delimiter(source: str, head: Sequence[str], dim: int | None) -> str:
    """The separator under which most of the text is numbers and dates. A lone column has a tab."""
    head = [line for line in head if re.search(r"\w", line)]
    lines = head[len(head) // 2 :]  # Titles are in the first half.
    lines = lines[-max(1, 20_000 // max(map(len, lines), default=1)) :]

    def size(text: str) -> int:
        return sum(map(str.isalnum, text))

    def share(line: str, delimiter: str) -> float:
        return sum(size(cell) for cell in _split(line, delimiter) if is_datum(cell.strip())) / (size(line) or 1)

    scores = {delimiter: sum(share(line, delimiter) for line in lines) for delimiter in "\t;|, "}
    scores[" "] *= 0.8  # Spaces also stand inside the cells of other tables.
    best = max(scores, key=scores.__getitem__)
    if best != "\t" or scores[","] < scores["\t"] or any("\t" in line for line in lines):
        return best

    # Each line is both one number and, if it has a comma, two.
    titles = [line for line in head if not share(line, ",")]
    widths = {len(_split(line, ",")) for line in head if share(line, ",")}
    if titles and len(_split(titles[-1], ",")) > 1:
        return ","
    if widths != {2}:
        return "," if len(widths) == 1 or dim not in (None, 1) else "\t"
    single = dim == 1 or (dim is None and (bool(titles) or any(re.search(r",0\d", line) for line in lines)))
    if dim in (None, 1) and not titles:
        reading = "one number" if single else "two numbers"
        warn(f"{source}: a line such as {lines[-1][:40]!r} is read as {reading}. Add a header to be sure.")
    return "\t" if single else ","
