"""Monte Carlo studies: methods against the bound, over a sweep, on all devices."""

from jaxdoa.study._config import presets, read_config
from jaxdoa.study._engine import run
from jaxdoa.study._host import on_host
from jaxdoa.study._result import Result, load
from jaxdoa.study._rows import Row
from jaxdoa.study._scenario import Scenario

__all__ = ["Result", "Row", "Scenario", "load", "on_host", "presets", "read_config", "run"]
