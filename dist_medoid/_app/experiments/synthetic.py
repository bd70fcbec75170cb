"""The paper's synthetic example: minimize tanh(x)^2 + y^2 under heavy-tailed noise."""

from collections.abc import Callable

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..._rules.coordinate import median, median_lower
from ..._rules.distance import find_medoid
from ..errors import UserError
from ..files import write_atomically, writing
from ..trainer.stable_noise import draw_variances
from . import plots
from .settings import SyntheticSettings
from .tables import csv_table, plain_table

_START = (1.5, 1.5)


def run_synthetic(settings: SyntheticSettings) -> str:
    """Write the figure and the table, and return the table."""
    if settings.batch_size < settings.chunks or settings.runs * settings.steps > 10**7:
        raise UserError("batch_size must be at least chunks, and runs x steps at most 10 million")
    with writing(settings.out):
        settings.out.mkdir(parents=True, exist_ok=True)
    paths = simulate(settings)
    header = ["Method", "Median distance", "Lower quartile", "Upper quartile"]
    quartiles = torch.tensor([0.5, 0.25, 0.75], dtype=torch.float64)
    rows = [
        [name, *(float(f"{q:.3g}") for q in path[-1].norm(dim=1).quantile(quartiles))]
        for name, path in paths.items()
    ]
    write_atomically(settings.out / "synthetic.csv", csv_table(header, rows).encode())
    with plots.plot_style():
        plots.save(_draw(paths), settings.out, "synthetic")
    return f"{plain_table(header, rows)}\n\nplot: {settings.out / 'synthetic.png'}"


def simulate(settings: SyntheticSettings) -> dict[str, Tensor]:
    """Run each method, and return its iterates, shape (steps + 1, runs, 2)."""

    def clipped(by_run: Tensor) -> Tensor:
        return by_run.renorm(p=2, dim=0, maxnorm=settings.clip)

    def medoid(gradients: Tensor) -> Tensor:
        by_run = gradients.transpose(0, 1)
        distances = (by_run[:, :, None] - by_run[:, None]).norm(dim=-1)
        return by_run[torch.arange(settings.runs), [find_medoid(each) for each in distances]]

    # From (chunks, runs, 2) to (runs, 2). To a per-coordinate rule, runs are just more coordinates.
    methods: dict[str, Callable[[Tensor], Tensor]] = {
        "R-SGD-Mini": medoid,
        "R-CSGD-Mini": lambda gradients: clipped(medoid(gradients)),
        "Clipped SGD": lambda gradients: clipped(gradients.mean(0)),
        "Median of means (midpoint)": median,
        "Median of means (lower)": median_lower,
        "SGD": lambda gradients: gradients.mean(0),
    }
    start = torch.tensor(_START, dtype=torch.float64).expand(settings.runs, 2)
    paths = {name: [start] for name in methods}
    generator = torch.Generator().manual_seed(settings.seed)
    shape = (settings.chunks, settings.runs, settings.batch_size // settings.chunks)
    for _ in range(settings.steps):
        # One variance a sample, which makes the two coordinates heavy-tailed together.
        spreads = draw_variances(settings.alpha, shape, generator).sum(2, keepdim=True).sqrt()
        noise = torch.randn(*shape[:2], 2, generator=generator) * spreads
        noise *= settings.scale / shape[2]
        for name, method in methods.items():
            point = paths[name][-1]
            paths[name].append(point - settings.lr * method(gradient(point) + noise))
    return {name: torch.stack(path) for name, path in paths.items()}


def gradient(points: Tensor) -> Tensor:
    tanh, y = points[:, 0].tanh(), points[:, 1]
    return torch.stack([2 * tanh * (1 - tanh**2), 2 * y], dim=1)


def _draw(paths: dict[str, Tensor]) -> Figure:
    figure = Figure(figsize=(10, 3.7))
    wide, close, distance = figure.subplots(1, 3)
    quartiles = torch.tensor([0.25, 0.5, 0.75], dtype=torch.float64)
    for index, (name, path) in enumerate(paths.items()):
        style = plots.line_style(index) | {"zorder": 10 - index}
        x, y = path.mean(1).T.numpy()
        for axes in (wide, close) if name != "SGD" else ():  # its average does not exist
            axes.plot(x, y, marker="o", markevery=[-1], markersize=4, **style)
        low, middle, high = path.norm(dim=2).quantile(quartiles, dim=1).numpy()
        distance.plot(middle, label=name, **style)
        distance.fill_between(range(len(low)), low, high, color=style["color"], alpha=0.15, lw=0)
    for axes in (wide, close):
        axes.plot(0, 0, "k*", markersize=9, zorder=11)
        axes.set(xlabel="x", ylabel="y")
    wide.set_title("Average iterate")
    close.set(title="Near the optimum", xlim=(-0.3, 1.7), ylim=(-0.3, 1.7))
    distance.set(
        title="Distance to the optimum", xlabel="Step", ylabel="Median and quartiles", yscale="log"
    )
    figure.legend(loc="outside lower center", ncols=6)
    return figure
