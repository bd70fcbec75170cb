"""What a guard's limits are read from: each bucket's last norms, errors and gains."""

import numpy as np

from .._kernels.windows import Floats, Mask, Whole, Window, quantile

RECENT_STEPS, REMEMBERED_STEPS = 20, 100


class HistoryWindows:
    """Sliding windows of statistics, the same to the bit whether filled at once or in steps.

    NaN marks a zero, non-finite or unseen value, which never helps to set a limit. Most models'
    errors are all seen before the first bucket, and one row of errors then stands for all buckets.
    """

    def __init__(self, norms: Floats, errors: Floats) -> None:
        """Start from (buckets, steps, chunks) arrays, the newest last. Errors go back less far."""
        self.norms, self.recent, self.gains = map(Window, _by_chunk(norms, errors))
        self.errors = Window(errors[:1] if _are_alike(errors) else errors)
        self._use_chunks(np.ones(norms.shape[2], np.bool_))

    def figures(self) -> tuple[Floats, Floats]:
        """The norms and errors, as `HistoryWindows` takes them."""
        norms, errors = self.norms.past(), self.errors.past()
        return norms, np.broadcast_to(errors, (len(norms), *errors.shape[1:]))

    def leave_out(self, chunks: Mask) -> None:
        """Ignore these chunks, and what they did earlier, until the next call."""
        if (chunks == self._among).any():
            self._use_chunks(~chunks)

    def add(self, buckets: Whole, norms: Floats, errors: Floats) -> None:
        """Add one step's norms and errors, both of shape (buckets, 1, chunks)."""
        stay_alike = len(buckets) == len(self.norms) and _are_alike(errors)
        if len(self.errors) < len(self.norms) and not stay_alike:
            self.errors = Window(self.figures()[1])
            self._use_chunks(self._among)
        windows = self.norms, self.recent, self.gains, self.medians
        series = *_by_chunk(norms, errors), self._medians_of(norms)
        for window, values in zip(windows, series, strict=True):
            window.add(buckets, values[:, 0])
        if len(self.errors) == 1:
            buckets, errors = np.zeros(1, np.int64), errors[:1]
        self.errors.add(buckets, errors[:, 0])
        self.spreads.add(buckets, self._spreads_of(errors)[:, 0])

    def median(self, window: Window) -> Floats:
        """Return each bucket's median, over all its steps and chunks."""
        return window.median(self._among)

    def median_chunks(self, window: Window, *levels: float) -> Floats:
        """For each level and bucket, the lower median of the chunks' own quantiles."""
        return quantile(self._masked(window.quantiles(*levels)), 0.5)

    def _use_chunks(self, among: Mask) -> None:
        self._among = among
        self.medians = Window(self._medians_of(self.norms.past()))
        self.spreads = Window(self._spreads_of(self.errors.past()))

    def _medians_of(self, norms: Floats) -> Floats:
        return quantile(self._masked(norms), 0.5)[..., None]

    @np.errstate(over="ignore")
    def _spreads_of(self, errors: Floats) -> Floats:
        """Divide each step's largest error by its smallest."""
        errors = self._masked(errors)
        return np.asarray(np.fmax.reduce(errors, 2) / np.fmin.reduce(errors, 2))[..., None]

    def _masked(self, values: Floats) -> Floats:
        return values if self._among.all() else np.where(self._among, values, np.nan)


@np.errstate(over="ignore")
def _by_chunk(norms: Floats, errors: Floats) -> tuple[Floats, ...]:
    recent = norms[:, -RECENT_STEPS:]
    return norms, recent, recent / errors


def _are_alike(errors: Floats) -> bool:
    bits = errors.view(np.int64)  # NaN equals nothing
    return bool((bits == bits[:1]).all())
