"""States a `Story` for the package, in a form that should change nothing about its answer."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from scripts.soak.reference import ARRIVALS, REPEAT
from scripts.soak.story import END, LAWS, Story


@dataclass(frozen=True)
class Disguise:
    """The state is `unit x`, and the time `origin + pace t`.

    Attributes:
        bystander: The size of a second coordinate that has nothing to do with the first; 0 for none.
        far_bound: Whether the state has bounds that it never reaches.
        shuffle: Seeds the order of the rows, and so of the subjects.
        other_times: Kept times beside the judged one.
        per_subject: Whether the unknown, or else the rate, is stated as an effect.
    """

    unit: float
    origin: float
    pace: float
    bystander: float
    far_bound: bool
    shuffle: int
    other_times: tuple[float, ...]
    method: str
    has_compiler: bool
    seed: int
    per_subject: bool = False

    def time(self, t: Any) -> Any:
        return self.origin + self.pace * t


def draw_disguise(story: Story, random: np.random.Generator) -> Disguise:
    def sometimes(chance: float, options: list, usual: Any) -> Any:
        return options[random.integers(len(options))] if random.random() < chance else usual

    pace = sometimes(0.4, [1e-6, 1e-2, 60.0, 86400.0], 1.0)
    return Disguise(
        unit=sometimes(0.5 * (story.kind != "counts"), [1e-9, 1e-3, 1e4, 1e9], 1.0),
        origin=pace * sometimes(0.3, [-3.0, 2000.0], 0.0),
        pace=pace,
        bystander=sometimes(0.3, [1e-6, 1.0, 1e6], 0.0),
        far_bound=story.shape != "1" and story.kind != "counts" and random.random() < 0.2,
        shuffle=int(random.integers(2**31)),
        other_times=tuple(random.uniform(0, END, sometimes(0.6, [1, 30], 0)).tolist()),
        method=sometimes(0.3 * (story.unknown is None), ["particles", "ensemble", "grid"], "auto"),
        has_compiler=random.random() < 0.85,
        seed=int(random.integers(2**31)),
        per_subject=random.random() < 0.15,
    )


def problem_of(story: Story, form: Disguise) -> dict[str, Any]:
    """The sections of a problem file."""
    unit, pace, x, t = form.unit, form.pace, f"(x / {form.unit})", f"((t - {form.origin}) / {form.pace})"
    rate = story.amount / story.duration
    inflow = {"pulse": f"{rate} * step({t} - onset - lag) * ({t} < onset + lag + {story.duration})", "table": "u"}
    inflow, loss = inflow.get(story.treatment, "0"), f"k * w * ({story.shape.replace('x', x)})"
    if story.kind == "counts":
        reactions = {"-> x": f"({ARRIVALS} + {inflow}) / {pace}", "x ->": f"{loss} / {pace}"}
        process = {"reactions": reactions | ({"z ->": f"z / {pace}"} if form.bystander else {}), "noise": "counts"}
    else:
        process = {"drift": {"x": f"{unit / pace} * ({inflow} - {loss})"}}
        process["drift"] |= {"z": f"-0.3 * z / {pace}"} if form.bystander else {}
        if story.kind != "ode":
            process["sigma"] = {"x": f"{unit / math.sqrt(pace)} * noise"}
            process["sigma"] |= {"z": form.bystander / math.sqrt(pace)} if form.bystander else {}
    mean, sd = (unit * each for each in story.start)
    start = {"x": f"normal({mean}, {sd})" if sd else mean}
    start |= {"z": 3 if story.kind == "counts" else form.bystander} if form.bystander else {}
    sections = {
        "names": list(start),
        "process": process | ({"step": story.step * pace} if story.step else {}),
        "start": start,
        "t_span": [form.time(0), form.time(END)],
        "data": _data(story, form),
    }
    if story.shape == "1" or form.far_bound:
        sections["bounds"] = {"x": [-1e3 * unit, None] if form.far_bound else [0, None]}
    if story.treatment == "events":
        at, moved = f"{form.origin} + {pace} * (onset + lag)", {"x": f"x + {story.amount * unit}"}
        sections["events"] = [{"at": at, "every": REPEAT * pace, "set": moved}]
    if story.treatment == "table":
        times = np.array([0, story.numbers["lag"], story.numbers["lag"] + story.duration])
        sections["inputs"] = {"times": form.time(times).tolist(), "columns": {"u": [0, rate, 0]}}
    # A parameter or an input that no formula reads would draw a warning.
    used = {"k", *["noise"] * ("sigma" in process), *["s"] * ("{s}" in LAWS[story.law].text)}
    used |= {"lag"} if story.treatment not in ("none", "table") else set()
    stated = story.numbers | ({story.unknown: story.prior.text} if story.unknown else {})
    parameters = {name: stated[name] for name in sorted(used)}
    return sections | (_with_effect(story, parameters) if form.per_subject else {"parameters": parameters})


def _with_effect(story: Story, parameters: dict[str, Any]) -> dict[str, Any]:
    """A lone subject's unknown is its own effect. Else the subjects differ by far less than the data can show."""
    name = story.unknown or "k"
    value = parameters.pop(name)
    if story.unknown and len(story.subjects) == 1:
        return {"parameters": parameters, "per_subject": {name: value}}
    return {"parameters": parameters | {"typical": value}, "per_subject": {name: "lognormal(log(typical), 1e-6)"}}


def _data(story: Story, form: Disguise) -> dict[str, Any]:
    """Each subject has one more row at the start, which gives its inputs and its dose."""
    rows = [
        (f"s{number}", t, value, subject.w, subject.onset)
        for number, subject in enumerate(story.subjects)
        for t, value in zip([0, *subject.times], [np.nan, *subject.values], strict=True)
    ]
    rows = [rows[k] for k in np.random.default_rng(form.shuffle).permutation(len(rows))]
    labels, times, values, w, onset = (np.array(column) for column in zip(*rows, strict=True))
    x = "(x / 8)" if story.kind == "counts" else f"(x / {form.unit})"
    data = {
        "times": form.time(times),
        "values": np.maximum(values, story.limit),
        "censored": (values < story.limit).astype(int),
        "likelihood": LAWS[story.law].text.format(x=x, s="s"),
        "inputs": {"w": w} | ({"onset": onset} if story.treatment not in ("none", "table") else {}),
        "series": labels.tolist() if len(story.subjects) > 1 or form.per_subject else None,
        "reset": ["x"] * story.resets,
    }
    if story.treatment in ("bolus", "infusion"):
        doses = {"amounts": story.amount * form.unit * (times == 0)}
        if story.treatment == "bolus":
            doses |= {"intervals": REPEAT * form.pace, "additional": 3}
        else:
            doses |= {"rates": story.amount / story.duration * form.unit / form.pace}
        data |= {"doses": doses, "lag": {"x": f"{form.pace} * (onset + lag)"}}
    return {key: value for key, value in data.items() if value is not None}
