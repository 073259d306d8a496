"""Sources in a room: peel clusters off the onset cells, and tell them from noise and echoes.

A source is known by its votes: the cells that it explains better than all else. There may be more
sources than sensors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.arrays._geometry import unit_vectors
from jaxdoa.numerics._control import loop
from jaxdoa.wideband._cells import Cells, Cluster, Odds, climb, diffuse_cells, onset_cells
from jaxdoa.wideband._sky import Sky
from jaxdoa.wideband._sources import LOG_FALSE_ALARM, MISSES, Sources, sum_chance
from jaxdoa.wideband._spectra import Spectra
from jaxdoa.wideband._stacks import dagger, product, trace

SEARCH_STEPS, FINAL_STEPS = 3, 20
CANDIDATES = 6
DECOYS = 9  # directions all over the sky, whose lower quartile shows what votes are worth
# These were set on simulated rooms. Reverberation is this much stronger in some directions.
UNEVEN = 1.25
# An echo seldom wins more than this share of its source's votes over a clip, or in one span.
ECHO_SHARE, ECHO_SHARE_A_SPAN = 1 / 8, 1 / 2


def _doubt(sensors: int) -> float:
    """The log odds by which a cell must prefer a new cluster, lest one source be split in two.

    That is 20 to 1, and a residual that is smaller by 2 dB.
    """
    return 3 + sensors / 2


def _decoys(sky: Sky) -> Float[Array, "decoys coordinates"]:
    index = jnp.arange(DECOYS, dtype=sky.bins.dtype) + 0.5
    golden = float(np.pi * (3 - np.sqrt(5)))
    units = unit_vectors(golden * index, jnp.arcsin(2 * index / DECOYS - 1))
    return sky.steering.placed(units, jnp.zeros_like(index))


def _votes(cells: Cells, odds: Float[Array, "n spans bins"], rivals: Odds) -> Array:
    return cells.weights[None] * jax.nn.sigmoid(odds - rivals[None])


def _propose(sky: Sky, cells: Cells, rivals: Odds) -> Float[Array, " coordinates"]:
    """The best of the peaks that a beamformer sees in the cells that are still free."""
    free = cells.weights * jnp.exp(-rivals)
    scatter = product(cells.values * free[None], dagger(cells.values))
    scatter -= cells.precision * (free.sum(0) / len(scatter))[None, None, :]
    places = sky.peaks(scatter / trace(cells.precision)[None, None, :], CANDIDATES)
    votes = _votes(cells, cells.odds(sky.atoms(sky.leads(places))), rivals)
    return places[jnp.argmax(votes.sum(1).sum(1))]


class _Tally(NamedTuple):
    cluster: Cluster
    votes: Float[Array, " spans"]
    excess: Float[Array, ""]  # over the votes that a direction gets with no source in it
    clear: Bool[Array, ""]  # chance would give this nowhere in the sky
    likely: Bool[Array, ""]  # nor at one place


class _Search(NamedTuple):
    tallies: _Tally
    claimed: Odds
    claimed_diffuse: Odds
    filled: Int[Array, ""]


def _peel(sky: Sky, cells: Cells, wanted: Array) -> tuple[_Tally, Array]:
    capacity, doubt = sky.layout.capacity + MISSES, _doubt(len(cells.values))
    diffuse = diffuse_cells(sky, cells)
    decoys = cells.odds(sky.atoms(sky.leads(_decoys(sky))))

    def advance(state: _Search) -> _Search:
        cluster = climb(
            sky, cells, _propose(sky, cells, state.claimed), state.claimed, SEARCH_STEPS
        )
        atom = sky.atoms(sky.leads(cluster.place[None]))
        odds, diffuse_odds = cells.odds(atom), diffuse.odds(atom)[0]
        votes = _votes(cells, odds, state.claimed)[0]
        elsewhere = jnp.sort(_votes(cells, decoys, state.claimed).sum(1).sum(1))[DECOYS // 4]
        won = jax.nn.sigmoid(diffuse_odds - state.claimed_diffuse).mean(0)
        usual = jnp.maximum(elsewhere, (won * cells.weights.sum(0)).sum() * _left(cells, state))
        total = votes.sum()
        # Votes come in lumps of about this size. `usual` is an estimate too.
        lump = 2 * (votes**2).sum() / (total + 1e-6)
        levels = jnp.asarray([UNEVEN, 1], total.dtype) * jnp.maximum(usual, lump / 4)
        chances = sum_chance(total, levels, levels * lump)
        clear = chances[0] + sky.log_places < LOG_FALSE_ALARM
        tally = _Tally(cluster, votes.sum(1), total - usual, clear, chances[1] < LOG_FALSE_ALARM)
        return _Search(
            jax.tree.map(lambda old, new: old.at[state.filled].set(new), state.tallies, tally),
            jnp.logaddexp(state.claimed, odds[0] + doubt),
            jnp.logaddexp(state.claimed_diffuse, diffuse_odds + doubt),
            state.filled + 1,
        )

    def going(state: _Search) -> Array:
        excess = state.tallies.excess
        hits = (state.tallies.clear & (excess > ECHO_SHARE / 4 * excess.max())).sum()
        # After a cluster that chance explains, a later one is no better.
        misses = jnp.where(state.tallies.clear[state.filled - 1], MISSES, 1)
        return state.filled < jnp.minimum(jnp.maximum(hits + misses, wanted + 1), capacity)

    numbers, flags = jnp.zeros(capacity, decoys.dtype), jnp.zeros(capacity, bool)
    spreads = jnp.zeros((capacity, *(sky.steering.parameters,) * 2), decoys.dtype)
    clusters = Cluster(sky.steering.blank(capacity), spreads, numbers.astype(jnp.int32), flags)
    votes = jnp.zeros((capacity, len(cells.weights)), decoys.dtype)
    tallies = _Tally(clusters, votes, numbers - jnp.inf, flags, flags)
    none, no_diffuse = (jnp.zeros_like(each.values[0].real) for each in (cells, diffuse))
    first = _Search(tallies, none, no_diffuse, jnp.zeros((), jnp.int32))
    last = loop(going, advance, first, decoys)
    return last.tallies, last.tallies.cluster.steps.sum(dtype=jnp.int32)


def _left(cells: Cells, state: _Search) -> Float[Array, ""]:
    """How much of the recording is unclaimed, over how much of diffuse sound would be."""
    free = (cells.weights * jnp.exp(-state.claimed)).sum()
    return free / ((cells.weights.sum(0) * jnp.exp(-state.claimed_diffuse).mean(0)).sum() + 1e-6)


def _no_echo(tallies: _Tally) -> Bool[Array, " clusters"]:
    """A source is strong beside the others, or else is heard while they are not.

    The second is a binomial test in each span, against the stronger clusters' votes then or
    just before.
    """
    votes, excess = tallies.votes, tallies.excess
    lately = jnp.maximum(votes, jnp.pad(votes, ((0, 0), (1, 0)))[:, :-1])
    stronger = (excess[None, :] > excess[:, None])[:, :, None]
    others = jnp.where(stronger, lately[None], 0).max(1) + 1e-3
    share, own = ECHO_SHARE_A_SPAN / (1 + ECHO_SHARE_A_SPAN), votes / (votes + others)
    rates = votes * jnp.log(own / share + 1e-9) + others * jnp.log((1 - own) / (1 - share) + 1e-9)
    lead = jnp.where(own > share, rates, 0).sum(1)
    return (excess > ECHO_SHARE * excess.max()) | (
        lead > float(np.log(votes.shape[1])) - LOG_FALSE_ALARM
    )


@jax.jit
def room_sources(sky: Sky, spectra: Spectra, wanted: Int[Array, ""]) -> Sources:
    """All sources that are clear, and the next best until there are `wanted`."""
    sky = sky.thinned()
    cells = onset_cells(sky, spectra)
    tallies, steps = _peel(sky, cells, wanted)
    accepted = tallies.clear & _no_echo(tallies)
    order = jnp.lexsort((-tallies.excess, ~accepted))
    clusters = jax.tree.map(lambda leaf: leaf[order], tallies.cluster)
    found = accepted.sum(dtype=jnp.int32)
    count = jnp.maximum(found, wanted)
    slots = jnp.arange(len(order))

    # Each cluster was fitted without the later ones. Now all compete on equal terms.
    def revisit(slot: Array, state: tuple[Cluster, Array]) -> tuple[Cluster, Array]:
        clusters, odds = state
        others = jnp.where(((slots != slot) & (slots < count))[:, None, None], odds, -jnp.inf)
        top = jnp.maximum(others.max(0), 0)
        rivals = top + jnp.log(jnp.exp(others - top[None]).sum(0) + jnp.exp(-top))
        one = climb(sky, cells, clusters.place[slot], rivals, FINAL_STEPS)
        own = cells.odds(sky.atoms(sky.leads(one.place[None])))[0]
        return jax.tree.map(lambda old, new: old.at[slot].set(new), state, (one, own))

    first = (clusters, cells.odds(sky.atoms(sky.leads(clusters.place))))
    clusters = lax.fori_loop(0, count, revisit, first)[0]
    steps += jnp.where(slots < count, clusters.steps, 0).sum(dtype=jnp.int32)
    converged = (clusters.converged | (slots >= count)).all()
    sure = (accepted | (tallies.likely & (found > 0)))[order]
    return Sources(clusters.place, clusters.covariance, sure, count, steps, converged)
