"""What a task asks of the search."""

from typing import Any, NamedTuple

from ..inputs.spaces import StandardSpace
from ..proposals.theta import Room, Theta
from ..results.curve import Curve
from .effort import Effort


class Brief(NamedTuple):
    space: StandardSpace
    returns: str
    """What the function returns: "value", "log" or "event"."""
    outputs: int
    controls: int
    gradients: bool
    rehearses: bool
    """Whether to try a surrogate first."""
    effort: Effort
    room: Room
    """The sizes that the proposal must fit into."""
    wanted: str | None
    """The one kind of proposal that may win, if the user named it."""
    earlier: Theta | None
    """A proposal to start from."""
    sobol: bool
    """Whether the estimate will use Sobol points."""
    replicates: int
    length: int
    """The points that each replicate is planned to have."""
    dtype: Any
    curve: Curve | None = None
    """The levels to serve, in place of one event."""

    @property
    def is_one_event(self) -> bool:
        return self.returns == "event" and self.curve is None
