"""The detectors, a file each. A new one needs only a place in this list."""

from .audits import AUDITS
from .causes import CAUSES
from .divergence import DIVERGENCE
from .drift import DRIFT
from .errors import ERRORS
from .forwards import FORWARDS
from .outliers import OUTLIERS
from .recomputation import RECOMPUTATION
from .repeats import REPEATS
from .stalls import STALLS
from .stragglers import STRAGGLERS
from .unreduced import UNREDUCED
from .untrained import UNTRAINED

# Stragglers come last, so that their clock counts none of the other probes' time.
DETECTORS = (
    ERRORS,
    OUTLIERS,
    DIVERGENCE,
    CAUSES,
    RECOMPUTATION,
    AUDITS,
    DRIFT,
    UNREDUCED,
    FORWARDS,
    REPEATS,
    UNTRAINED,
    STALLS,
    STRAGGLERS,
)
