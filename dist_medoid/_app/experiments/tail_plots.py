"""The tail of the chunks' norms, on logarithmic axes, where a power law is a straight line."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..._monitor.tails import Tails
from ..trainer.folder import Row
from . import plots


def tail_figure(metrics: plots.Metrics, all_methods: Sequence[str]) -> Figure | None:
    """Draw each method's tail, from the one run of it whose norms were read."""
    ratios = {label: found for label, seeds in metrics.items() if len(found := _ratios(seeds))}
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


def _ratios(seeds: Sequence[Sequence[Row]]) -> np.ndarray:
    """Return each chunk's norm over the usual one, in falling order."""
    tails, steps = Tails(), (row["norms"] for rows in seeds for row in rows if "norms" in row)
    found = [ratio for norms in steps for ratio in tails.add(np.array(norms, float))]
    return np.sort(found if tails.index() else [])[::-1]
