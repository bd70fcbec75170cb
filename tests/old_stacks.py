"""The tests that can't run on an old torch, Triton, DeepSpeed or Python, each with the reason."""

import re
import sys
from importlib.metadata import PackageNotFoundError, version

from packaging.version import Version


def is_older(package, than):
    try:
        return Version(version(package)) < Version(than)
    except PackageNotFoundError:
        return False


# Watching under FSDP2 is still tested, in the files that this leaves out.
_FSDP = r"^(?!.*test_(observed|versions)\.py|.*test_watching_keeps).*(?i:[fh]sdp)"
_SKIPS = [
    (is_older("torch", "2.9"), _FSDP, "a rule or an audit under FSDP2 needs torch 2.9"),
    (is_older("torch", "2.9"), "FsdpOnTwoMeshes", "this torch's HSDP does not run on gloo"),
    (is_older("torch", "2.9"), "test_complex_parameters", "this torch's gloo takes no complex"),
    (is_older("triton", "3.4"), r"\[hip-|with_no_spills", "this Triton lacks the tools to check"),
    (is_older("triton", "3.4"), "the_triton_form_under", "this Triton's interpreter lacks int1"),
    (is_older("deepspeed", "0.18.3"), "however_the_engine_is", "this DeepSpeed has one way only"),
    (sys.version_info < (3, 11), r"do\\x00g", "this Python's csv refuses a NUL"),
]


def why_skipped(test_id):
    reasons = (why for applies, ids, why in _SKIPS if applies and re.search(ids, test_id))
    return next(reasons, None)
