"""The detectors, a file each. A new one needs only a place in this list."""

from .audits import Audits
from .base import Detector
from .causes import Causes
from .divergence import Divergence
from .drift import Drift
from .errors import Errors
from .forwards import Forwards
from .outliers import Outliers
from .recomputation import Recomputation
from .repeats import Repeats
from .stalls import Stalls
from .stragglers import Stragglers
from .unreduced import Unreduced
from .untrained import Untrained

# In order: `Divergence` takes back what `Outliers` has found on most ranks, and `Causes` explains
# the rest. `Stragglers` comes last, so that its clock counts none of the others' time.
DETECTORS: tuple[type[Detector], ...] = (
    *(Errors, Outliers, Divergence, Causes, Recomputation, Audits),
    *(Drift, Unreduced, Forwards, Repeats, Untrained, Stalls, Stragglers),
)
