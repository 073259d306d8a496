"""One recording: choose the model that fits it, and report."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxdoa.front._directions import bearings
from jaxdoa.model._result import Directions, Status
from jaxdoa.numerics._algebra import abs2
from jaxdoa.numerics._checks import is_traced
from jaxdoa.numerics._control import choose, only_if
from jaxdoa.wideband._free_field import free_field_sources
from jaxdoa.wideband._room import room_sources
from jaxdoa.wideband._sky import Places, Sky
from jaxdoa.wideband._sources import Sources
from jaxdoa.wideband._spectra import Spectra, analyse
from jaxdoa.wideband._stacks import dots, first_rows, identity, inverse, product

UNSURE = 1e6  # the variance, in beamwidths, of a source that was asked for and does not show
# Where the sources' atoms are this alike, they share the bin's power evenly.
FREE_FIELD_BLUR, ROOM_BLUR = 1e-4, 1e-2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class WidebandDirections(Directions):
    """`Directions` in a time signal. `powers` and `noise_variance` are mean squares in the band.

    Attributes:
        band: the lowest and the highest frequency that was used, in hertz.
        free_field: whether waves in white noise explain the recording. If not, the directions are
            those of its onsets, and `noise_variance` includes reverberation.
    """

    band: Float[Array, "*trials 2"]
    free_field: Bool[Array, "*trials"]


def _powers(
    sky: Sky, spectra: Spectra, places: Places, live: Array, blur: Array
) -> tuple[Float[Array, " sources"], Float[Array, ""]]:
    """Each source's power and what is left, by least squares on the cross-spectra."""
    sensors = len(spectra.covariances)
    pairs = sensors * (sensors - 1)
    atoms = sky.atoms(sky.leads(places))
    count = live.sum(dtype=jnp.int32)
    beams = dots(first_rows(count, atoms.conj(), spectra.covariances), atoms)
    overlaps = (abs2(first_rows(count, atoms.conj(), atoms.swapaxes(0, 1))) - sensors) / pairs
    unit = identity(overlaps)
    overlaps += blur * (unit - 1 / jnp.maximum(live.sum(), 1).astype(unit.dtype))
    overlaps = jnp.where((live[:, None] & live[None, :])[:, :, None], overlaps, unit)
    heard = jnp.where(live[:, None], (beams - sensors) / pairs, 0)
    shares = jnp.clip(product(inverse(overlaps, count), heard[:, None], count)[:, 0], -1, 1)
    levels = jnp.where(spectra.used, spectra.powers, 0)
    powers = jnp.maximum((shares * levels[None, :]).sum(1), 0)
    powers *= jnp.minimum(levels.sum() / (powers.sum() + 1e-30), 1)
    return powers, jnp.maximum(levels.sum() - powers.sum(), 0)


class Request(NamedTuple):
    """What may change from call to call with no new compiling."""

    band: Int[Array, " 2"]  # the lowest and the highest bin
    automatic: Bool[Array, ""]  # the band may be narrowed
    wanted: Int[Array, ""]  # sources; 0 if their number is not known
    slots: Int[Array, ""]
    bin_hertz: Float[Array, ""]
    wave_speed: Float[Array, ""]


def estimate_trial(
    signals: Inexact[Array, "sensors samples"], sky: Sky, request: Request
) -> WidebandDirections:
    """The stages are compiled apart: only the first knows the clip's length, and a free field
    never needs the third."""
    spectra = analyse(signals, sky.layout, request.band, request.automatic)
    sky = dataclasses.replace(sky, bins=spectra.bins)
    waves, holds = free_field_sources(sky, spectra, request.wanted)
    unsettled = _unsettled(spectra.used, waves, holds)
    search = functools.partial(room_sources, sky, spectra, request.wanted)
    if is_traced(unsettled):
        onsets = only_if(unsettled, search, waves)
    else:
        onsets = search() if unsettled else waves
    return _report(sky, spectra, request, waves, holds, onsets)


@jax.jit
def _unsettled(used: Array, waves: Sources, holds: Array) -> Bool[Array, ""]:
    """A click can be lost in the covariances, and still be plain in its own cells."""
    return used.any() & ~(holds & waves.sure[0])


@jax.jit
def _report(
    sky: Sky, spectra: Spectra, request: Request, waves: Sources, holds: Array, onsets: Sources
) -> WidebandDirections:
    wanted, slots, peak, heard = request.wanted, request.slots, spectra.peak, spectra.used.any()
    holds &= waves.sure[0] | ~onsets.sure[0]
    sources = choose(holds, waves, onsets)
    index = jnp.arange(len(sources.places))
    found = jnp.where(heard, sources.filled, 0)
    blur = jnp.where(holds, FREE_FIELD_BLUR, ROOM_BLUR).astype(peak.dtype)
    powers, noise = _powers(sky, spectra, sources.places, index < found, blur)
    # A free field's sources are all real, so its strongest are kept. A room's surest are.
    ranks = jnp.where(holds, jnp.argsort(jnp.argsort(jnp.where(index < found, -powers, 1))), index)
    present = ranks < jnp.minimum(found, slots)
    order = jnp.argsort(jnp.where(present, -powers, 1))[: sky.layout.capacity]
    doubt = jnp.where(sources.sure, 0, UNSURE).astype(peak.dtype)[:, None, None]
    covariances = (
        sources.covariances + doubt * jnp.eye(sky.steering.parameters, dtype=peak.dtype)[None]
    )
    wavelength = request.wave_speed / (request.bin_hertz * sky.highest)
    fields = bearings(sky.steering, sources.places, covariances, wavelength)._asdict()
    fields["powers"] = powers * peak * peak

    status = jnp.where(sources.converged | ~heard, Status.CONVERGED, Status.ITERATION_LIMIT)
    status = jnp.where((wanted == 0) & (found > slots), Status.SLOTS_FULL, status)
    status = jnp.where((present & sources.sure).sum() < wanted, Status.TOO_FEW_SOURCES, status)
    return WidebandDirections(
        **{name: jnp.where(present, values, jnp.nan)[order] for name, values in fields.items()},
        num_sources=present.sum(dtype=jnp.int32),
        noise_variance=noise * peak * peak,
        iterations=sources.iterations,
        status=jnp.where(jnp.isnan(peak), Status.NON_FINITE_INPUT, status).astype(jnp.int32),
        band=spectra.band.astype(peak.dtype) * request.bin_hertz,
        free_field=holds,
    )
