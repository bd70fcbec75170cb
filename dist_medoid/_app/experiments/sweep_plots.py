"""A sweep's result against each swept setting, one panel to a figure."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from . import plots
from .results import MethodResult
from .sweeps import axis_name, text_of

Line = list[tuple[Any, MethodResult]]  # each swept value, with its result


def sweep_figures(results: Sequence[MethodResult], score: str) -> Iterator[tuple[str, str, Figure]]:
    """Yield the key, the condition and the figure, for each swept key and each condition."""
    results = [result for result in results if result.runs[0].points]
    for key in dict.fromkeys(k for r in results for p in r.runs[0].points for k in p.values):
        swept: dict[str, dict[str, Line]] = defaultdict(lambda: defaultdict(list))
        unswept: dict[str, list[MethodResult]] = defaultdict(list)  # by condition
        for result in results:
            method, condition = result.runs[0].points
            if key in (values := {**method.values, **condition.values}):
                swept[condition.label(key)][method.label(key)].append((values[key], result))
            else:
                unswept[condition.label()].append(result)
        for name, lines in swept.items():
            if len(lines) + len(unswept[name]) <= plots.MOST_LINES:
                yield key, name, _draw(key, lines, unswept[name], score)


def _draw(key: str, lines: dict[str, Line], unswept: Sequence[MethodResult], score: str) -> Figure:
    labels = [*lines, *(result.label for result in unswept)]
    axes = (figure := plots.figure_for_print(labels)).subplots()
    styles = {label: plots.print_style(index) for index, label in enumerate(labels)}
    values = [value for line in lines.values() for value, _ in line]
    are_numbers = all(type(value) in (int, float) for value in values)
    ticks = {text_of(value): value for value in (sorted(values) if are_numbers else values)}
    places = ticks if are_numbers else {text: index for index, text in enumerate(ticks)}
    factor = 100 if score == "test_accuracy" else 1
    for label, line in lines.items():
        line.sort(key=lambda point: places[text_of(point[0])])
        xs, found = [places[text_of(value)] for value, _ in line], [result for _, result in line]
        means, spreads = factor * np.array([r.statistic(score) for r in found], float).T
        axes.errorbar(xs, means, np.nan_to_num(spreads), elinewidth=0.7, **styles[label])
    for result in unswept:
        styles[result.label]["marker"] = ""
        if (mean := result.statistic(score)[0]) is not None:
            axes.axhline(factor * mean, **styles[result.label])
    if are_numbers and 0 < 8 * min(values) <= max(values):
        axes.set_xscale("log")
    if len(ticks) <= 8 or not are_numbers:
        axes.minorticks_off()
        slant: Any = {} if sum(map(len, ticks)) < 36 else {"rotation": 30, "ha": "right"}
        axes.set_xticks(list(places.values()), list(map(plots.literal, ticks)), **slant)
    axes.set(xlabel=axis_name(key), ylabel=plots.AXIS_TITLES[score])
    plots.add_legend(figure, styles)
    return figure
