"""A weak, steady wave in noise that differs between sensors, which fits neither model."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxdoa.numerics._stacks import diagonal, identity, inner
from jaxdoa.wideband._sky import Places, Sky
from jaxdoa.wideband._sources import LOG_FALSE_ALARM, UNEVEN, evidence, least_evidence
from jaxdoa.wideband._spectra import Spectra


def is_evident(sky: Sky, spectra: Spectra, place: Places) -> Bool[Array, ""]:
    """Whether one wave stands out of the coherences, and explains twice what diffuse sound does."""
    sensors, atom = len(spectra.covariances), sky.atoms(sky.leads(place))[0]
    scales, apart = lax.rsqrt(diagonal(spectra.covariances) + 1e-12), 1 - identity(atom)
    shared = spectra.covariances * scales[:, None] * scales[None, :] * apart
    wave, diffuse = atom[:, None] * atom.conj()[None, :] * apart, spectra.diffuse * apart
    beam, everywhere = (jnp.maximum(inner(shared, x), 0) for x in (wave, diffuse))
    amount = jnp.minimum(everywhere / (inner(diffuse, diffuse) + 1e-6), 1)
    glow = amount * jnp.maximum(inner(wave, diffuse), 0)
    ratios = (sensors + beam) / (sensors + UNEVEN * glow)
    spare = jnp.full_like(beam, sensors - 1)
    gained = evidence(ratios, spectra.loud_looks, spare, spectra.used)
    least = least_evidence(LOG_FALSE_ALARM - sky.log_places, spectra.used.sum(dtype=beam.dtype))
    lead = jnp.where(spectra.used, beam**2 / (sensors * (sensors - 1)) - 2 * amount * everywhere, 0)
    return (gained > least) & (lead.sum() > 0)
