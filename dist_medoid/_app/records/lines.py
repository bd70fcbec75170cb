"""The lines of a record. Each is checked, since a job may have written anything."""

from typing import Annotated, Any, Literal

from pydantic import Base64Bytes, BaseModel, ConfigDict, Field, TypeAdapter

from ..._incident import Incident
from ..._stacks import Frame
from ..._stalls.sample import StackSample

Count = Annotated[int, Field(ge=0, lt=10**15)]
Rank = Annotated[int, Field(ge=0, lt=1 << 20)]
Amount = Annotated[float, Field(ge=0, lt=1e18)]
Name = Annotated[str, Field(max_length=1000)]


class _Line(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)


class Start(_Line):
    """Who the process is. It comes again when the process joins a group."""

    kind: Literal["start"]
    format: Literal[1]
    host: Name
    time: Amount  # like every time here, by its own host's clock
    pid: Count
    parent: Count
    thread: int
    kills: Count = 0  # for memory, in its cgroup
    job: Name = ""  # the same on all ranks of one attempt
    rank: Rank | None = None
    size: Rank = 1
    has_joined: bool = False


class Model(_Line):
    """A model that has taken its first step."""

    kind: Literal["model"]
    id: Name  # within this record
    key: Name  # the same on all ranks that have a model of these shapes
    title: Name
    how: Name
    peers: list[Rank] | None
    has_copies: bool
    names: list[Name]
    sizes: list[Count]
    hidden: dict[Name, Name]
    widths: dict[Name, Rank]  # of each check's figures, in their order
    measures: bool


class Step(_Line):
    """One step's figures. In float64: each bucket's square, the error's, the loss scale, a
    checksum of the first weights, whether under `Join`, and the probes'. Then the signs, in int8.
    """

    kind: Literal["step"]
    model: Name
    step: Count
    figures: Base64Bytes
    details: dict[str, Any] = {}


class Beat(_Line):
    """A sign of life, about once a second, with how far the process has come."""

    kind: Literal["beat"]
    time: Amount
    steps: Count
    memory: tuple[Count, Count, Count]  # see `memory.held`
    room: Count
    kills: Count = 0
    seconds: Annotated[list[Amount], Field(min_length=7, max_length=7)] | None = None  # `totals`
    usual_shape: Annotated[list[Count], Field(max_length=5)] = []
    patience: Amount = 0
    sample: StackSample | None = None  # if it has stopped stepping
    has_watchdog: bool = False
    loader: Name = ""  # where it is, if it waits for its loader
    rate: float = 0  # the last learning rate that was not 0
    first_rate: float = 0
    saved_rate: float = 0  # when the optimizer was last saved
    last_stepped: Count = 0
    last_learned: Count = 0  # the last step whose rate was not 0
    has_resumed: bool = False


class Coverage(_Line):
    kind: Literal["coverage"]
    model: Name
    checks: dict[Name, Name]


class Found(_Line):
    """What a rank has found by itself. If it `is_pending`, the next such line replaces it."""

    kind: Literal["incident"]
    incident: Incident | None
    is_pending: bool


class Remark(_Line):
    """A notice for the user, or the last line of a process that ends in order."""

    kind: Literal["notice", "end"]
    text: Name = ""


class FromParent(_Line):
    """A signal that was sent to the process, or the code that it ended with."""

    kind: Literal["sent", "ended"]
    number: Annotated[int, Field(ge=-255, le=255)]
    time: Amount
    kills: Count


class Error(_Line):
    """The last exception that may have ended the process."""

    type: Name
    text: Annotated[str, Field(max_length=2000)]
    cause: Name = ""  # the type and text of the one that it was raised from
    stack: list[Frame]
    time: Amount
    step: Count
    phase: Annotated[int, Field(ge=0, le=3)]

    def __str__(self) -> str:
        return f"{self.type}: {self.text}\n{self.cause}"


Line = Start | Model | Step | Beat | Coverage | Found | Remark | FromParent
LINE: TypeAdapter[Line] = TypeAdapter(Annotated[Line, Field(discriminator="kind")])
