"""One recording, stage by stage.

The stages are compiled apart: only the first knows the clip's length, and a free field never needs
the third.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jaxdoa.numerics._checks import is_traced
from jaxdoa.numerics._compiling import Program
from jaxdoa.numerics._control import choose, only_if
from jaxdoa.numerics._placement import is_plain
from jaxdoa.wideband._align import align
from jaxdoa.wideband._free_field import free_field_sources
from jaxdoa.wideband._hum import without_hum
from jaxdoa.wideband._report import Request, report
from jaxdoa.wideband._result import WidebandDirections
from jaxdoa.wideband._room import room_sources
from jaxdoa.wideband._sky import Sky
from jaxdoa.wideband._sources import Sources
from jaxdoa.wideband._spectra import Spectra, analyse
from jaxdoa.wideband._steady import is_evident

Skies = tuple[Sky, ...]  # of the frames, and of the whole clip if its channels are to be aligned


@Program
def _listen(
    signals: Inexact[Array, "sensors samples"], skies: Skies, request: Request
) -> tuple[Sky, Spectra]:
    sky, heard = skies[0], jnp.int32(signals.shape[1])
    hum = jnp.zeros_like(request.bin_hertz)
    if not jnp.iscomplexobj(signals):
        signals, hum = without_hum(signals, request.bin_hertz * sky.layout.frame)
    if len(skies) > 1:
        signals, heard, ahead, slowness = align(
            signals, skies[1], request.bands[1], request.corrections
        )
        centre = slowness if sky.grid is None else None
        sky = dataclasses.replace(sky, ahead=ahead / sky.layout.frame, centre=centre)
    spectra = analyse(
        signals, heard, hum, sky, request.bands[0], request.automatic, request.corrections
    )
    return dataclasses.replace(sky, bins=spectra.bins), spectra


@Program
def _room(sky: Sky, spectra: Spectra, wanted: Array, alone: Sources) -> Sources:
    onsets = room_sources(sky, spectra, wanted, alone.places[:1])
    steady = (alone.filled == 1) & (wanted <= 1) & is_evident(sky, spectra, alone.places[:1])
    return choose(steady & ~onsets.sure[0], alone, onsets)


_free_field, _report = Program(free_field_sources), Program(report)


def estimate_trial(
    signals: Inexact[Array, "sensors samples"], skies: Skies, request: Request
) -> WidebandDirections:
    if is_plain(signals):  # a first call then compiles its stages side by side
        shapes = _listen.prepare(signals, skies, request)
        field = _free_field.prepare(*shapes, request.wanted)
        _report.prepare(*shapes, request, field, field.sources)
    sky, spectra = _listen(signals, skies, request)
    field = _free_field(sky, spectra, request.wanted)
    search = functools.partial(_room, sky, spectra, request.wanted, field.alone)
    if is_traced(field.settled):
        onsets = only_if(~field.settled, search, field.sources)
    else:
        onsets = field.sources if field.settled else search()
    return _report(sky, spectra, request, field, onsets)
