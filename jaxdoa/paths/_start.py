"""The messages on a channel that is a lattice along every axis."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp

from jaxdoa.arrays._kernel import Frequencies
from jaxdoa.arrays._lattice import Lattice
from jaxdoa.message_passing._default import MessagePassing
from jaxdoa.message_passing._drivers import has_blocks
from jaxdoa.model._problem import Problem, Start
from jaxdoa.refine._split import Split
from jaxdoa.refine._starts import pursuit, unless_thinned


@dataclasses.dataclass(frozen=True)
class ChannelMessages(MessagePassing):
    def _start(self, problem: Problem, split: Split) -> Start:
        product: Any = problem.steering
        if not all(isinstance(each, Lattice) for each in product.factors):
            return pursuit(problem, split)
        # Every delay and every Doppler shift exists, so only the sensors have a horizon.
        shape = sum((each.shape for each in product.factors), ())
        apertures = product.space.apertures
        apertures = jnp.pad(apertures, (0, len(shape) - len(apertures)), constant_values=math.inf)
        whole = dataclasses.replace(problem, steering=Lattice(apertures, shape))
        if not has_blocks(whole):
            return pursuit(problem, split)
        start = self._from_messages(whole, split)
        places = tuple(map(Frequencies, *map(product.parted, start.places)))
        return unless_thinned(problem, split, start._replace(places=places))
