"""Whether a chunk's error explains its size, which tells where to look for the cause."""

import numpy as np

from ..._kernels.windows import Floats, median

_MEMORY = 0.98  # a step


class Attribution:
    """The slope of each chunk's log error on its log norm, both against the step's median.

    It is near 1 where the error explains the size, and near 0 where the gain does. The steps on
    which the chunk stands out most count the most.
    """

    def __init__(self, chunks: int) -> None:
        self._sums = np.zeros((2, chunks))

    def add(self, norms: Floats, errors: Floats) -> None:
        seen = (norms > 0) & (norms < np.inf) & (errors > 0) & (errors < np.inf)
        if np.count_nonzero(seen) > 1:
            size, error = (np.log(v[seen] / median(v[seen])) for v in (norms, errors))
            self._sums[:, seen] = _MEMORY * self._sums[:, seen] + [size * error, size * size]

    def explain(self, chunk: int) -> str:
        """A sentence, or nothing if no error was seen."""
        together, alone = self._sums[:, chunk]
        if not alone:
            return ""
        if together > alone / 2:
            return (
                " Its error at the model's outputs explains that size, so look first at its data "
                "or its loss."
            )
        return (
            " Its error at the model's outputs does not explain that size, so look first at its "
            "device, and then for junk among its inputs."
        )
