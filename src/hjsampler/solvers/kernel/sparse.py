"""Writes Gaussian elimination for a matrix with known zeros as straight lines of C, which vectorise across paths.

There is no pivoting, as in the kinetic preprocessor KPP (Damian and others, 2002). The matrix is `I / (gamma h) - J`,
so a poor pivot shows as a large error, and the shorter step that follows makes the diagonal dominate.
"""

from collections.abc import Sequence
from itertools import product


def elimination(places: Sequence[tuple[int, int]], dim: int) -> dict[str, object]:
    """Macros for a matrix whose entry at `places[e]` is `m[e][k]`. The diagonal must be among the places.

    Returns:
        `ENTRIES`, how many there are once the zeros that fill in have been added at the end; `DIAGONALS`, the numbers
        of the diagonal's; `FACTOR`, which overwrites `m` with its factors; and `SOLVE`, which overwrites `x[i][k]`.
    """
    numbers = {place: number for number, place in enumerate(places)}
    below = [{row for row, column in places if column == i != row} for i in range(dim)]
    beside = [{column for row, column in places if row == i != column} for i in range(dim)]
    left, factor, forward, backward = set(range(dim)), [], [], []

    def entry(row: int, column: int) -> str:
        return f"m[{numbers.setdefault((row, column), len(numbers))}][k]"

    while left:
        # The pivot that fills in the fewest zeros at most (Markowitz, 1957).
        pivot = min(sorted(left), key=lambda i: len(below[i] & left) * len(beside[i] & left))
        left.remove(pivot)
        rows, columns, own = sorted(below[pivot] & left), sorted(beside[pivot] & left), entry(pivot, pivot)
        lines = [f"{own} = 1 / {own};", *(f"{entry(row, pivot)} *= {own};" for row in rows)]
        for row, column in product(rows, columns):
            lines.append(f"{entry(row, column)} -= {entry(row, pivot)} * {entry(pivot, column)};")
            if row != column:
                below[column].add(row)
                beside[row].add(column)
        factor.append(f"EACH {{ {' '.join(lines)} }}")
        forward += [f"x[{row}][k] -= {entry(row, pivot)} * x[{pivot}][k];" for row in rows]
        known = "".join(f" - {entry(pivot, column)} * x[{column}][k]" for column in columns)
        backward.append(f"x[{pivot}][k] = (x[{pivot}][k]{known}) * {own};")
    return {
        "ENTRIES": len(numbers),
        "DIAGONALS": ", ".join(str(numbers[i, i]) for i in range(dim)),
        "FACTOR": " ".join(factor),
        "SOLVE": f"EACH {{ {' '.join([*forward, *reversed(backward)])} }}",
    }
