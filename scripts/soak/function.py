"""Generated problems with an unknown function: many short series of one coordinate, whose whole drift is to be learned.

No posterior is known exactly, so the answer is the truth that made the data, and errors are judged in posterior sds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

SERIES, ROWS, FINE_STEPS = 40, 12, 100  # The steps of Euler's scheme in a gap leave no bias that these data show.


class Hidden(NamedTuple):
    """A problem file in units of its own, and the truth in those units.

    Attributes:
        states: Shape `(series, row)`, at the `times`.
        drifts: The true drift at those states.
    """

    label: str
    sections: dict[str, Any]
    times: np.ndarray
    states: np.ndarray
    drifts: np.ndarray


BENDS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "a line": np.zeros_like,
    "a cube": lambda x: -(x**3) / 2,
    "a wave": lambda x: np.sin(2 * x),
    "a soft step": lambda x: -np.tanh(3 * x),
    "a bump": lambda x: 2 * np.exp(-2 * x**2),
}


def draw_hidden(random: np.random.Generator) -> Hidden:
    unit, clock, bend = 10.0 ** random.integers(-4, 5), 10.0 ** random.integers(-2, 3), random.choice(list(BENDS))
    decay, size, noise, sd, gap = random.uniform([0.3, 0.5, 0.2, 0.03, 0.05], [1.5, 1.5, 0.6, 0.15, 0.2]).round(2)
    is_noise_known = random.random() < 0.5

    def drift(x: np.ndarray) -> np.ndarray:
        return size * BENDS[bend](x) - decay * x

    x, rows, h = random.normal(size=SERIES), [], gap / FINE_STEPS
    for _ in range(ROWS):
        for _ in range(FINE_STEPS):
            x = x + h * drift(x) + noise * np.sqrt(h) * random.normal(size=SERIES)
        rows.append(x)
    states, times = np.stack(rows, 1), clock * gap * np.arange(1, ROWS + 1)
    sigma = float(noise * unit / np.sqrt(clock))
    sections = {
        "names": ["x"],
        "define": {"f": "network(x)"},
        "process": {"drift": ["f"], "sigma": [sigma if is_noise_known else "s"]},
        "parameters": None if is_noise_known else {"s": f"lognormal({np.log(2 * sigma)}, 1)"},
        "prior": {"mean": [0], "std": unit},
        "t_span": [0, times[-1]],
        "data": {
            "times": np.tile(times, SERIES),
            "values": unit * (states + sd * random.normal(size=states.shape)).ravel(),
            "series": np.arange(SERIES).repeat(ROWS),
            "noise_std": float(sd * unit),
        },
    }
    label = f"{bend} in units of {unit:g} and {clock:g}, +- {sd}, {'known' if is_noise_known else 'unknown'} noise"
    return Hidden(label, sections, times, unit * states, unit / clock * drift(states))
