"""The report's figures."""

import io
import math
import textwrap
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ..._monitor.tails import Tails
from ..console import one_line
from ..files import write_atomically
from ..trainer.folder import Row, RunFolder

# Okabe and Ito's colours, which people with colour blindness can tell apart, less the yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#999999")
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^Dv<>X"
MOST_LINES = 40  # more can't be told apart, and are slow to draw
_MOST_POINTS = 100
_CHOSEN, _REJECTED = COLOURS[0], COLOURS[1]
_DARKEST = 0.25  # of the best score: a cell this far from it, or further
AXIS_TITLES = {"test_accuracy": "Test accuracy (%)", "loss": "Batch loss", "test_loss": "Test loss"}

Scores = Mapping[str, Mapping[str, Sequence[float | None]]]  # by condition, method and seed
Metrics = Mapping[str, Sequence[Sequence[Row]]]  # by method, then by seed, then by step


def read(folder: RunFolder, *, with_norms: bool) -> list[Row]:
    """Read only the metrics that are plotted: the paper's comparison has 1.8 million lines."""
    keys = {"step", "loss", "test_loss", "test_accuracy", "selected", "rejected"}
    keys |= {"norms"} if with_norms else set()
    return [
        {key: row[key] for key in keys if key in row} | {"chunks": len(row["norms"])}
        for row in folder.metrics()
    ]


@contextmanager
def plot_style() -> Iterator[None]:
    style: Any = {
        "axes.grid": True,
        "axes.spines.right": False,
        "axes.spines.top": False,
        "axes.titlesize": 10,
        "figure.constrained_layout.use": True,
        "font.size": 9,
        "grid.alpha": 0.25,
        "legend.frameon": False,
        "lines.linewidth": 1.4,
        "pdf.fonttype": 42,  # what publishers ask for
    }
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def save(figure: Figure, folder: Path, name: str) -> bytes:
    """Write the figure as PNG and as PDF, and return the PNG."""
    contents = {"png": io.BytesIO(), "pdf": io.BytesIO()}
    for format, content in contents.items():
        figure.savefig(content, format=format, dpi=160)
        write_atomically(folder / f"{name}.{format}", content.getbuffer())
    return contents["png"].getvalue()


def line_style(index: int) -> dict[str, Any]:
    cycle, colour = divmod(index, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[cycle % len(_DASHES)]}


def print_style(index: int) -> dict[str, Any]:
    """Return a line style that can be told from the others in grey."""
    marks = {"marker": _MARKERS[index % len(_MARKERS)], "markersize": 3.5, "linewidth": 1.1}
    return line_style(index) | marks | {"linestyle": _DASHES[(index + index // 8) % len(_DASHES)]}


def figure_for_print(labels: Sequence[str]) -> Figure:
    """Make a figure as wide as a paper's column, so that its text keeps its size there."""
    return Figure(figsize=(3.5, 2.6 + 0.17 * math.ceil(len(labels) / _legend_columns(labels))))


def add_legend(
    figure: Figure, styles: Mapping[str, dict[str, Any]], columns: int | None = None
) -> None:
    figure.legend(
        [Line2D([], [], **style) for style in styles.values()],
        [literal(textwrap.shorten(label, 80 if columns else 52)) for label in styles],
        loc="outside lower center",
        ncols=columns or _legend_columns(list(styles)),
        fontsize=9 if columns else 8,
        columnspacing=1,
    )


def _legend_columns(labels: Sequence[str]) -> int:
    return 2 if max(map(len, labels), default=0) <= 22 else 1


def literal(name: str) -> str:
    """Keeps matplotlib from reading a user's name as a formula."""
    return one_line(name).replace("$", r"\$")


def overview(scores: Scores, key: str) -> Figure:
    """Draw a grid of methods by conditions, darker where a mean is further from the best."""
    methods = list(dict.fromkeys(m for by_method in scores.values() for m in by_method))
    factor, style = (100, ".1f") if key == "test_accuracy" else (1, ".4g")
    means = np.full((len(methods), len(scores)), np.nan)
    notes: dict[tuple[int, int], int] = {}  # how many seeds diverged
    for column, by_method in enumerate(scores.values()):
        for method, seeds in by_method.items():
            cell = methods.index(method), column
            if values := [value for value in seeds if value is not None]:
                means[cell] = factor * np.mean(values)
            if seeds:
                notes[cell] = len(seeds) - len(values)
    known = means[~np.isnan(means)]
    best = (known.max() if key == "test_accuracy" else known.min()) if len(known) else 1
    shades = np.minimum(abs(means - best) / max(abs(best) * _DARKEST, 1e-12), 1)
    for cell, diverged in notes.items():
        shades[cell] = 1 if diverged else shades[cell]

    figure = Figure(figsize=(2.2 + 0.85 * len(scores), 0.9 + 0.34 * len(methods)))
    axes = figure.subplots()
    colours = matplotlib.colormaps["Oranges"].with_extremes(bad="white")
    axes.pcolormesh(shades, cmap=colours, vmin=0, vmax=1.15, edgecolors="white", linewidth=2)
    for (row, column), diverged in notes.items():
        mean = means[row, column]
        text = "diverged" if np.isnan(mean) else format(mean, style) + (" †" if diverged else "")
        colour = "white" if shades[row, column] > 0.65 else "black"
        axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", color=colour)
    titles = ["\n".join(map(literal, textwrap.wrap(condition, 11))) for condition in scores]
    axes.set_xticks(np.arange(len(scores)) + 0.5, titles)
    axes.set_yticks(np.arange(len(methods)) + 0.5, list(map(literal, methods)))
    axes.xaxis.tick_top()
    axes.invert_yaxis()
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    axes.grid(False)
    partly = any(diverged and not np.isnan(means[cell]) for cell, diverged in notes.items())
    footnote = " † Some seeds diverged." if partly else ""
    axes.set_xlabel(f"{AXIS_TITLES[key]}. Darker is worse.{footnote}")
    return figure


def curves(metrics: Metrics, all_methods: Sequence[str], only: str = "") -> Figure | None:
    """Draw means over seeds, with bands of one deviation. With `only`, one panel for print."""
    if not any(rows for seeds in metrics.values() for rows in seeds):
        return None
    wide = Figure(figsize=(10, 3.2 + 0.2 * math.ceil(len(metrics) / 4)))
    figure = figure_for_print(list(metrics)) if only else wide
    tests = [r for seeds in metrics.values() for rows in seeds for r in rows if "test_loss" in r]
    has_accuracy = any(row["test_accuracy"] is not None for row in tests)
    keys = [only] if only else [k for k in AXIS_TITLES if has_accuracy or k != "test_accuracy"]
    last_step = max(rows[-1]["step"] for seeds in metrics.values() for rows in seeds if rows)
    styles = {m: (print_style if only else line_style)(all_methods.index(m)) for m in metrics}
    (row,) = figure.subplots(1, len(keys), squeeze=False)
    for axes, key in zip(row, keys, strict=True):
        window = math.ceil(last_step / _MOST_POINTS) if key == "loss" else 1
        for method, seeds in metrics.items():
            _band(axes, seeds, key, window, styles[method])
        axes.set(xlabel="Step", ylabel=AXIS_TITLES[key], xlim=(0, last_step * 1.02))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        if key != "test_accuracy":
            _scale_losses(axes)
    add_legend(figure, styles, columns=None if only else 4)
    return figure


def choices(metrics: Metrics) -> Figure | None:
    """Draw when each chunk was chosen and when rejected, for each method's first seed."""
    firsts = {m: next((rows for rows in seeds if rows), []) for m, seeds in metrics.items()}
    firsts = {method: rows for method, rows in firsts.items() if rows and rows[0]["chunks"]}
    if not firsts:
        return None
    columns = min(len(firsts), 2)
    lines = math.ceil(len(firsts) / columns)
    figure = Figure(figsize=(10, 0.6 + 1.15 * lines))
    for index, (method, rows) in enumerate(firsts.items()):
        axes, chunks = figure.add_subplot(lines, columns, index + 1), rows[0]["chunks"]
        chosen = np.array([[row["selected"] == c for c in range(chunks)] for row in rows])
        rejected = np.array([[c in row["rejected"] for c in range(chunks)] for row in rows])
        for marks, colour in ((chosen, _CHOSEN), (rejected, _REJECTED)):
            spans = np.array_split(marks, min(len(rows), 4 * _MOST_POINTS))
            image = np.empty((chunks, len(spans), 4))
            image[..., :3] = matplotlib.colors.to_rgb(colour)
            image[..., 3] = np.array([span.mean(0) for span in spans]).T
            extent = (0, rows[-1]["step"], chunks - 0.5, -0.5)
            axes.imshow(image, aspect="auto", interpolation="nearest", extent=extent)
        axes.set(ylabel="Chunk", xlabel="Step" if index >= len(firsts) - columns else "")
        axes.set_title(literal(method), loc="left")
        axes.set_yticks(range(0, chunks, math.ceil(chunks / 4)))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.grid(False)
    labels = [
        "selected (for a blend, its most central chunk)",
        "non-finite, an outlier or excluded",
    ]
    patches = [Patch(color=_CHOSEN), Patch(color=_REJECTED)]
    figure.legend(patches, labels, loc="outside lower center", ncols=2)
    return figure


def tails(metrics: Metrics, all_methods: Sequence[str]) -> Figure | None:
    """Draw each method's tail, from the one run of it whose norms were read.

    The axes are logarithmic, so that a power law is a straight line.
    """
    ratios = {label: found for label, seeds in metrics.items() if len(found := _ratios(seeds))}
    if not ratios:
        return None
    styles = {label: print_style(all_methods.index(label)) for label in ratios}
    styles["index 2, below which the variance is infinite"] = border = {"color": "0.5", "lw": 0.8}
    axes = (figure := figure_for_print(list(styles))).subplots()
    for label, own in ratios.items():
        places = np.unique(np.geomspace(1, len(own) // 2, 60).astype(int))
        axes.loglog(own[places - 1], places / len(own), markevery=6, **styles[label])
    shares = np.array([0.5, 1 / max(map(len, ratios.values()))])
    axes.loglog((2 * shares) ** -0.5, shares, **border)
    axes.set(xlabel="A chunk's norm, over the usual one", ylabel="Share that is larger")
    add_legend(figure, styles)
    return figure


def _ratios(seeds: Sequence[Sequence[Row]]) -> np.ndarray:
    """Return each chunk's norm over the usual one, in falling order."""
    measured, steps = Tails(), (row["norms"] for rows in seeds for row in rows if "norms" in row)
    found = [ratio for norms in steps for ratio in measured.add(np.array(norms, float))]
    return np.sort(found if measured.index() else [])[::-1]


def _band(
    axes: Axes, seeds: Sequence[Sequence[Row]], key: str, window: int, style: dict[str, Any]
) -> None:
    by_step = defaultdict(list)
    for rows in seeds:
        in_window = defaultdict(list)
        for row in rows:
            if row.get(key) is not None:
                in_window[math.ceil(row["step"] / window) * window].append(row[key])
        for step, values in in_window.items():
            by_step[step].append(np.mean(values) * (100 if key == "test_accuracy" else 1))
    steps = sorted(by_step)
    mean = np.array([np.mean(by_step[step]) for step in steps])
    spread = np.array([np.std(by_step[s], ddof=min(len(by_step[s]) - 1, 1)) for s in steps])
    marks = {"marker": "o" if len(steps) < 3 else "", "markevery": max(len(steps) // 8, 1)}
    line: dict[str, Any] = {"markersize": 3} | marks | style
    axes.plot(steps, mean, **line)
    # One diverging seed would stretch the band below anything that happened.
    low = np.where(spread < mean / 2, mean - spread, [min(by_step[step]) for step in steps])
    axes.fill_between(steps, low, mean + spread, color=style["color"], alpha=0.15, linewidth=0)


def _scale_losses(axes: Axes) -> None:
    """Cut the axis so that a diverging run flattens no other. A wide range is logarithmic."""
    lines = [y for line in axes.lines if len(y := np.asarray(line.get_ydata()))]
    if not lines or not (values := np.concatenate(lines)).min() > 0:
        return
    low, high = values.min(), min(values.max(), 2 * min(line[0] for line in lines))
    if high > 20 * low:
        axes.set_yscale("log")
    axes.set_ylim(low / 1.08, high * 1.08)
