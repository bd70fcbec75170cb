"""The doctor's settings, apart from its code so that --help is quick."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from ..schema import Schema

REPORT = "doctor.txt"


class DoctorSettings(Schema):
    device: Literal["auto", "cpu", "gpu", "cuda"] = "auto"
    """auto takes a GPU if there is one. gpu insists on one, of any kind, and cuda on CUDA."""
    fault: tuple[str, ...] = ()
    """Inject one of train's faults into the same-batch test, as in bitflip:chunk=RANK."""
    timeout: Annotated[float, Field(gt=0, le=1e7)] = 300
    """Seconds to wait for a silent rank."""
    out: Path | None = None
    """A folder to write the table to as well."""
