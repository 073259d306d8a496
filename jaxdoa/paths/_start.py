"""The messages on a channel that is a lattice along every axis."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp

from jaxdoa.arrays._kernel import Frequencies
from jaxdoa.arrays._lattice import Lattice
from jaxdoa.message_passing._default import MessagePassing
from jaxdoa.model._problem import Problem, Start
from jaxdoa.refine._split import Split


@dataclasses.dataclass(frozen=True)
class ChannelMessages(MessagePassing):
    def _start(self, problem: Problem, split: Split) -> Start:
        product: Any = problem.steering
        nothing = Start(product.blank(0), jnp.zeros(0, bool), jnp.int32(0))
        if not all(isinstance(each, Lattice) for each in product.factors):
            return nothing
        # Every delay and every Doppler shift exists, so only the sensors have a horizon.
        shape = sum((each.shape for each in product.factors), ())
        apertures = product.space.apertures
        apertures = jnp.pad(apertures, (0, len(shape) - len(apertures)), constant_values=math.inf)
        whole = dataclasses.replace(problem, steering=Lattice(apertures, shape))
        start = super()._start(whole, split)
        if not len(start.active):
            return nothing
        return start._replace(places=tuple(map(Frequencies, *map(product._parted, start.places))))
