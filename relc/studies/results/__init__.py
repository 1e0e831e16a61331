"""What each study returns. Times are in seconds, and a `dimension` is the power of time: 0 for a plain number, 1 for
a duration, -1 for a rate."""

from typing import Literal

ParameterKind = Literal["probability", "count", "other"]
