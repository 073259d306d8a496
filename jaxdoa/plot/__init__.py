"""Pictures. Each function returns a matplotlib `Figure`; none touches pyplot's global state."""

from jaxdoa.plot._bearings import bearing_time, frames, slowness_time
from jaxdoa.plot._canvas import save
from jaxdoa.plot._estimates import spectrum
from jaxdoa.plot._experiments import study, tuning
from jaxdoa.plot._maps import focus, sky
from jaxdoa.plot._paths import paths, points
from jaxdoa.plot._tracks import tracks

__all__ = [
    "bearing_time",
    "focus",
    "frames",
    "paths",
    "points",
    "save",
    "sky",
    "slowness_time",
    "spectrum",
    "study",
    "tracks",
    "tuning",
]
