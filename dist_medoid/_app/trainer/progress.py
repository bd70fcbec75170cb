"""A progress bar on a terminal, and plain lines in a log."""

import logging
import time
from collections.abc import Sequence

from tqdm import tqdm

from .folder import Row, describe_score

log = logging.getLogger(__name__)
_SECONDS_BETWEEN_LINES = 10


class Progress:
    def __init__(self, step: int, steps: int, *, visible: bool) -> None:
        self._steps = steps
        disable = None if visible else True  # None leaves it to whether there is a terminal
        self._bar = tqdm(initial=step, total=steps, unit="step", leave=False, disable=disable)
        self._score = ""
        self._last_line = time.monotonic()

    def advance(self) -> None:
        self._bar.update()

    def show(self, rows: Sequence[Row]) -> None:
        row = rows[-1]
        evaluated = "test_loss" in row
        if evaluated:
            self._score = f", {describe_score(row)}"
        text = f"loss {row['loss']:.4g}"
        if not self._bar.disable:
            self._bar.set_postfix_str(text + self._score)
        elif evaluated or time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            score = self._score if evaluated else ""
            log.info("step %d/%d: %s%s", row["step"], self._steps, text, score)
            self._last_line = time.monotonic()

    def close(self) -> None:
        self._bar.close()
