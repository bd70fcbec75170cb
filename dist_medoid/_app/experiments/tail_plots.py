"""The tail of the chunks' norms, on logarithmic axes, where a power law is a straight line."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..._monitor.tails import Tails
from ..trainer.recorder import read_tail
from . import plots
from .results import MethodResult


def tail_figure(
    results: Sequence[MethodResult], metrics: plots.Metrics, all_methods: Sequence[str]
) -> Figure | None:
    """Draw the tail of each method's first run that has a tail index."""
    ratios = {r.label: found for r in results if len(found := _ratios(r, metrics))}
    if not ratios:
        return None
    styles = {label: plots.print_style(all_methods.index(label)) for label in ratios}
    styles["index 2, below which the variance is infinite"] = border = {"color": "0.5", "lw": 0.8}
    axes = (figure := plots.figure_for_print(list(styles))).subplots()
    for label, own in ratios.items():
        places = np.unique(np.geomspace(1, len(own) // 2, 60).astype(int))
        axes.loglog(own[places - 1], places / len(own), markevery=6, **styles[label])
    shares = np.array([0.5, 1 / max(map(len, ratios.values()))])
    axes.loglog((2 * shares) ** -0.5, shares, **border)
    axes.set(xlabel="A chunk's norm, over the usual one", ylabel="Share that is larger")
    plots.add_legend(figure, styles)
    return figure


def _ratios(result: MethodResult, metrics: plots.Metrics) -> np.ndarray:
    """Return each chunk's norm over the usual one, in falling order."""
    for rows, summary in zip(metrics[result.label], result.summaries, strict=True):
        if read_tail(summary):
            tails = Tails()
            found = [ratio for row in rows for ratio in tails.add(np.array(row["norms"], float))]
            return np.sort(found if tails.index() else [])[::-1]
    return np.empty(0)
