"""Sources in a room: peel clusters off the onset cells, and tell them from noise and echoes.

A source is known by its votes: the cells that it explains better than all else. There may be more
sources than sensors.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.arrays._geometry import unit_vectors
from jaxdoa.arrays._slowness import Slowness
from jaxdoa.numerics._algebra import at, matmul, quantile, ranks
from jaxdoa.numerics._control import choose, loop, only_if
from jaxdoa.numerics._stacks import hermitian, outer_sums, trace
from jaxdoa.numerics._tails import sum_chance
from jaxdoa.wideband._cells import LOG_SHARE, Cells, Odds, diffuse_cells, onset_cells
from jaxdoa.wideband._clusters import Cluster, climb
from jaxdoa.wideband._echoes import LEAST_SHARE, Tally, no_echo
from jaxdoa.wideband._scan import peaks
from jaxdoa.wideband._sky import Places, Sky
from jaxdoa.wideband._sources import LOG_FALSE_ALARM, MISSES, UNEVEN, Sources, joined, no_sources
from jaxdoa.wideband._spectra import BIN_REDUNDANCY, Spectra

CANDIDATES = 6
LUMPY = 1.5  # cells are not quite independent, and the usual votes are an estimate too
DECOYS = 9  # directions all over the sky, whose lower quartile shows what votes are worth


def _doubt(sensors: int) -> float:
    """The log odds by which a cell must prefer a new cluster, lest one source be split in two.

    That is 20 to 1, and a residual that is smaller by 2 dB.
    """
    return 3 + sensors / 2


def _decoys(sky: Sky, first: Places) -> Places:
    """If the speed is not known, that of the `first` wave stands for it."""
    index = np.arange(DECOYS) + 0.5
    units = unit_vectors(np.pi * (3 - np.sqrt(5)) * index, np.arcsin(2 * index / DECOYS - 1), np)
    units = jnp.asarray(units, first.dtype)
    if isinstance(sky.steering, Slowness):
        radius = jnp.maximum(jnp.linalg.norm(first), 1 / sky.steering.scales[0])
        return radius * units[:, : first.shape[1]]
    return sky.steering.placed(units, jnp.zeros_like(units[:, 0]))


def _votes(cells: Cells, odds: Float[Array, "n spans bins"], rivals: Odds) -> Float[Array, " n"]:
    return (cells.weights[None] * jax.nn.sigmoid(odds - rivals[None])).sum((1, 2))


def _propose(sky: Sky, cells: Cells, rivals: Odds, decoys: Array) -> tuple[Array, Array]:
    """The best of the peaks that a beamformer sees in the cells that are still free, and the
    votes that a place gets with no source in it."""
    free = cells.weights * jnp.exp(-rivals)
    scatter = hermitian(outer_sums(cells.values * jnp.sqrt(free)[None]))
    scatter -= cells.precision * (free.sum(0) / len(scatter))[None, None, :]
    places = peaks(sky, scatter * (1 / trace(cells.precision))[None, None, :], CANDIDATES)
    votes = _votes(
        cells, jnp.concatenate([cells.odds(sky.atoms(sky.leads(places))), decoys]), rivals
    )
    elsewhere = quantile(votes[len(places) :], jnp.asarray(DECOYS), 0.25)
    return places[jnp.argmax(votes[: len(places)])], elsewhere


def _softplus(x: Array) -> Array:
    return jnp.maximum(x, 0) + jnp.log(1 + jnp.exp(-abs(x)))  # `log1p` does not vectorise


def _windows(size: int, least: int) -> Float[np.ndarray, "windows size"]:
    """Runs of every length that is a power of two, overlapping by half."""
    widths = [least << n for n in range(math.ceil(math.log2(size / least)) + 1)]
    runs = [(n, n + w) for w in widths for n in range(0, max(size - w // 2, 1), max(w // 2, 1))]
    return np.array([(np.arange(size) >= low) & (np.arange(size) < high) for low, high in runs])


def _patch_chance(sky: Sky, cells: Cells, lead: Odds, diffuse_lead: Odds) -> Float[Array, ""]:
    """The log chance that a wave fills half of the cells in some patch of time and frequency.

    A likelihood ratio exceeds x with a chance below 1 / x, if its mean is at most 1 with no source.
    No quiet around the patch dilutes it.
    """
    ratios, unreal = (_softplus(x - LOG_SHARE) - math.log(2) for x in (lead, diffuse_lead))
    usual = jnp.maximum(jax.nn.logsumexp(unreal, 0) - math.log(len(unreal)), 0)
    ratios = jnp.where(cells.heard, ratios - usual[None] - len(cells.values) * math.log(UNEVEN), 0)
    spans, bins = (
        jnp.asarray(_windows(*each), lead.dtype) for each in zip(lead.shape, (1, 4), strict=True)
    )
    best = matmul(matmul(spans, ratios), bins.T).max()
    return math.log(len(spans) * len(bins)) - best / (BIN_REDUNDANCY if sky.stride == 1 else 1)


class _Entry(NamedTuple):
    cluster: Cluster
    tally: Tally
    odds: Odds
    diffuse_odds: Odds


def _rivals(odds: Float[Array, "clusters spans bins"], among: Array, bonus: Array) -> Odds:
    """The log odds of reverberation or any of the clusters that are `among` them."""
    odds += jnp.where(among, bonus, -jnp.inf)[:, None, None]
    top = jnp.maximum(odds.max(0), 0)
    return top + jnp.log(jnp.exp(odds - top[None]).sum(0) + jnp.exp(-top))


def _tally(
    sky: Sky, cells: Cells, odds: tuple[Odds, Odds], rivals: tuple[Odds, Odds], elsewhere: Array
) -> Tally:
    """`odds` and `rivals` are those in the cells, and those in diffuse sound."""
    lead, weights = odds[0] - rivals[0], cells.weights.sum(0)
    votes = cells.weights * jax.nn.sigmoid(lead)
    won = matmul(jax.nn.sigmoid(odds[1] - rivals[1]), weights).mean()
    # How much of the recording is unclaimed, over how much of diffuse sound would be.
    left = (cells.weights * jnp.exp(-rivals[0])).sum()
    left /= matmul(jnp.exp(-rivals[1]), weights).mean() + 1e-6
    total, usual = votes.sum(), jnp.maximum(elsewhere, won * left)
    lump = LUMPY * (votes**2).sum() / (total + 1e-6)  # votes come in lumps of this size
    levels = jnp.asarray([UNEVEN, 1], total.dtype) * jnp.maximum(usual, lump / 4)
    chances = sum_chance(total, levels, levels * lump)
    patch = _patch_chance(sky, cells, lead, odds[1] - rivals[1])
    clear = jnp.minimum(chances[0] + sky.log_beams, patch + sky.log_places) < LOG_FALSE_ALARM
    level = (votes * cells.levels).sum() / (total + 1e-6)
    likely = clear | (chances[1] < LOG_FALSE_ALARM)
    mixed = 2 * (votes * cells.mixed).sum() > jnp.maximum(total - usual, 0)
    return Tally(votes.sum(1), total - usual, level, clear, likely, mixed)


class _Search(NamedTuple):
    entries: _Entry
    filled: Int[Array, ""]
    peeling: Bool[Array, ""]
    accepted: Bool[Array, " clusters"]
    order: Int[Array, " clusters"]  # each cluster's rank; the first `kept` are reported
    kept: Int[Array, ""]
    revisited: Int[Array, ""]


def _judged(sky: Sky, state: _Search, wanted: Array) -> _Search:
    """After a cluster is peeled off: which are sources, and whether to go on."""
    tallies, filled = state.entries.tally, state.filled + 1
    accepted = tallies.clear & no_echo(sky, state.entries.cluster.place, tallies)
    hits = (tallies.clear & (tallies.excess > LEAST_SHARE * tallies.excess.max())).sum()
    # After a cluster that chance explains, a later one is no better.
    misses = jnp.where(at(tallies.clear, state.filled), MISSES, 1)
    peeling = filled < jnp.minimum(jnp.maximum(hits + misses, wanted + 1), len(accepted))
    order = ranks(tallies.excess) + len(accepted) * ~accepted
    count = jnp.maximum(accepted.sum(dtype=jnp.int32), wanted)
    return _Search(state.entries, filled, peeling, accepted, ranks(-order), count, state.revisited)


def _search(sky: Sky, cells: Cells, diffuse: Cells, decoys: Array, wanted: Array) -> _Search:
    """Clusters are peeled off one by one. Each was then fitted without the later ones, so those
    that are kept are visited again, and compete on equal terms. One loop serves both rounds."""
    capacity, real = sky.layout.capacity + MISSES, cells.weights.dtype
    slots, zero = jnp.arange(capacity, dtype=jnp.int32), jnp.zeros((), jnp.int32)

    def advance(state: _Search) -> _Search:
        entries, peeling = state.entries, state.peeling
        turn = jnp.where(state.order == state.revisited, slots, 0).sum(dtype=jnp.int32)
        slot = jnp.where(peeling, state.filled, turn)
        among = jnp.where(peeling, slots < slot, (state.order < state.kept) & (slots != slot))
        bonus = jnp.where(peeling, _doubt(len(cells.values)), 0).astype(real)
        old = jax.tree.map(lambda leaf: at(leaf, slot), entries)
        rivals = _rivals(entries.odds, among, bonus)
        none = (old.cluster.place, old.tally.excess)
        place, elsewhere = only_if(peeling, lambda: _propose(sky, cells, rivals, decoys), none)
        cluster, odds = climb(sky, cells, old.cluster._replace(place=place), rivals, ~peeling)

        def counted() -> tuple[Tally, Odds]:
            unreal = diffuse.odds(sky.atoms(sky.leads(cluster.place[None])))[0]
            both = rivals, _rivals(entries.diffuse_odds, among, bonus)
            return _tally(sky, cells, (odds, unreal), both, elsewhere), unreal

        tally, unreal = only_if(peeling, counted, (old.tally, old.diffuse_odds))
        new = _Entry(cluster, tally, odds, unreal)
        entries = jax.tree.map(
            lambda all, one: jax.lax.dynamic_update_index_in_dim(all, one, slot, 0), entries, new
        )
        state = state._replace(entries=entries)
        rest = choose(peeling, _judged(sky, state, wanted)[1:], (*state[1:-1], state.revisited + 1))
        return _Search(entries, *rest)

    def zeros(*shape: int, dtype: Any = real) -> Array:
        return jnp.zeros((capacity, *shape), dtype)

    size, flags = sky.steering.parameters, zeros(dtype=bool)
    clusters = Cluster(
        sky.steering.blank(capacity), zeros(size), zeros(), zeros(size, size), 0 * slots, flags
    )
    tallies = Tally(zeros(len(cells.weights)), zeros() - jnp.inf, zeros(), flags, flags, flags)
    entries = _Entry(
        clusters, tallies, *(zeros(*each.values.shape[1:]) for each in (cells, diffuse))
    )
    first = _Search(entries, zero, zero == 0, flags, slots, zero, zero)
    return loop(lambda now: now.peeling | (now.revisited < now.kept), advance, first, cells.weights)


def _clustered(sky: Sky, spectra: Spectra, wanted: Array, first: Places) -> tuple[Sources, Array]:
    """Also which of them are mixed with a ping's echoes."""
    cells = onset_cells(sky, spectra)
    decoys = cells.odds(sky.atoms(sky.leads(_decoys(sky, first))))
    last = _search(sky, cells, diffuse_cells(sky, spectra, cells), decoys, wanted)
    clusters, kept = last.entries.cluster, last.order < last.kept
    sure = kept & (last.accepted | (last.entries.tally.likely & last.accepted.any()))
    order = jnp.argsort(last.order)
    found = Sources(
        clusters.place[order],
        clusters.covariance[order],
        sure[order],
        last.kept,
        clusters.steps.sum(dtype=jnp.int32),
        (clusters.converged | ~kept).all(),
        (clusters.moving & kept).any(),
    )
    return found, last.entries.tally.mixed[order]


def room_sources(sky: Sky, spectra: Spectra, wanted: Int[Array, ""], first: Places) -> Sources:
    """All sources that are clear, and the next best until there are `wanted`.

    `first` is the place of the strongest steady wave. The first arrivals of pings are clustered
    on their own: their cells are few, and at one frequency another source may have an alias there.
    """
    sky, onsets, pings = sky.thinned(), spectra.onsets, spectra.pings
    edges = onsets._replace(values=pings.edges, rises=pings.rises)

    def turn(state: tuple[Array, Sources, Array]) -> tuple[Array, Sources, Array]:
        turns, before, mixed = state
        cells = spectra._replace(onsets=choose(turns > 0, edges, onsets))
        found, now_mixed = _clustered(sky, cells, jnp.where(turns > 0, 0, wanted), first)
        kept = before._replace(sure=before.sure & ~mixed)
        both = joined(sky, kept, found, wanted)
        both = choose(both.sure.sum() > kept.sure.sum(), both, before)
        return turns + 1, choose(turns > 0, both, found), now_mixed

    none = no_sources(sky, sky.layout.capacity + MISSES)
    start = none.filled, none, none.sure
    return loop(lambda state: state[0] < 1 + pings.heard, turn, start, pings.rises)[1]
