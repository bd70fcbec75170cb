"""One self-contained page: the verdict, a heat map of ranks by steps, and the offending rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2
import numpy as np
from numpy.typing import NDArray

from ..._monitor.sinks.heat import NOT_FINITE
from ..console import one_line
from .contents import Entry, FolderContents, HeatMap
from .rows import Decode, png_of, read_rows
from .summary import coverage, describe, files_of, to_list, verdict

_WIDTH, _LEAST_HEIGHT, _ROW_HEIGHT, _LABEL_HEIGHT = 900, 512, 28, 16
_MOST_MAPS, _MOST_LISTED, _MOST_SHOWN, _MOST_ROWS = 5, 1000, 60, 8
# A chunk's norm against the step's median, and its colour. Most healthy cells stay pale.
_SCALE = {0.1: (49, 104, 173), 0.7: (236, 240, 245), 1.5: (245, 243, 238)}
_SCALE |= {3: (250, 200, 120), 10: (226, 110, 40), 100: (140, 20, 20)}


@dataclass(frozen=True)
class _Map:
    title: str
    png: str
    height: float
    row_labels: list[tuple[float, str]]
    step_labels: list[tuple[float, str]]
    marks: list[tuple[float, float | None, float, Entry]]  # x, y, and the x of the run's end


def render(record: FolderContents, decode: Decode | None) -> str:
    entries, lines = record.entries[-_MOST_LISTED:], verdict(record)
    batches = [entry for entry in entries if entry.cause == "data" and entry.batch]
    rows = {
        entry.id: read_rows(record.path / str(entry.batch), _rows_to_show(entry), decode)
        for entry in batches[-_MOST_SHOWN:]
    }
    heat_maps = list(record.heat_maps().items())[-_MOST_MAPS:]
    template = Path(__file__).with_name("page.html.jinja").read_text(encoding="utf-8")
    jinja = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return jinja.from_string(template).render(
        name=one_line(record.path),
        verdict=lines,
        coverage=coverage(record),
        maps=[_map(start, heat, entries) for start, heat in heat_maps],
        width=_WIDTH,
        scale=[(f"{ratio:g}x", f"rgb{colour}") for ratio, colour in _SCALE.items()],
        entries=to_list(entries, lines),
        rows=rows,
        earlier=len(record.entries) - len(entries),
        describe=describe,
        files_of=files_of,
        one_line=one_line,
    )


def _rows_to_show(entry: Entry) -> Sequence[int]:
    return entry.rows[:_MOST_ROWS] or range(_MOST_ROWS)


def _map(start: str, heat: HeatMap, entries: Sequence[Entry]) -> _Map:
    ratios = np.array(heat.ratios)
    count, steps = len(ratios), ratios.shape[1] * heat.steps_a_column
    row = max(min(_ROW_HEIGHT, _LEAST_HEIGHT // count), 1)
    chunk_of = {
        rank: i for i, home in reversed(list(enumerate(heat.chunks))) for rank in home.ranks
    }

    def x(step: int) -> float:
        return round(_WIDTH * min(max((step - heat.first_step + 0.5) / steps, 0), 1), 1)

    def y(entry: Entry) -> float | None:
        chunk = chunk_of.get(entry.rank or 0) if entry.chunk is None else entry.chunk
        return (
            None if entry.rank is None or chunk is None or chunk >= count else row * (chunk + 0.5)
        )

    def label(chunk: int) -> str:
        home = heat.chunks[chunk]
        name = f"rank {home.ranks[0]}" if len(chunk_of) == count else f"chunk {chunk}"
        return f"{name}, {one_line(home.hosts[0])[:14]}" if home.hosts else name

    every = 1 << (-(-_LABEL_HEIGHT // row) - 1).bit_length()
    gap = next(
        g * 10**power for power in range(20) for g in (1, 2, 5) if g * 10**power * 8 >= steps
    )
    ticks = range(-(-heat.first_step // gap) * gap, heat.first_step + steps, gap)
    return _Map(
        f"Steps {heat.first_step:,} to {heat.last_step:,}",
        png_of(_coloured(ratios)),
        row * count,
        [(row * (chunk + 0.5), label(chunk)) for chunk in range(0, count, every)],
        [(x(step), f"{step:,}") for step in ticks],
        [
            (x(entry.step), y(entry), x(entry.last_step or entry.step), entry)
            for entry in entries
            if entry.start == start
        ],
    )


def _coloured(ratios: NDArray[np.float64]) -> NDArray[np.uint8]:
    logs, stops = np.log(ratios.clip(1e-3)), np.log(list(_SCALE))
    channels = [np.interp(logs, stops, levels) for levels in zip(*_SCALE.values(), strict=True)]
    pixels = np.stack(channels, -1).round().astype(np.uint8)
    pixels[ratios >= NOT_FINITE] = 0
    return pixels
