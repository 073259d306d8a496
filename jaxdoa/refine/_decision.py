"""What becomes of a trial set: it is kept, or it is tried again with a change, or it has failed."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.arrays._bent import straight
from jaxdoa.arrays._steering import with_slot
from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import energy
from jaxdoa.numerics._control import branch, only_if
from jaxdoa.refine import _moves as moves
from jaxdoa.refine._bending import bend, needless
from jaxdoa.refine._chance import allowed, share_chance
from jaxdoa.refine._fit import Fit, at_the_sensors, noise_energy, unmixed
from jaxdoa.refine._judge import Verdict, judge
from jaxdoa.refine._report import Blur
from jaxdoa.refine._settle import Settled, Trial
from jaxdoa.refine._waveforms import Waveforms
from jaxdoa.refine._whiteness import spare_sensors

Slots = Bool[Array, " slots"]


class Ranked(NamedTuple):
    settled: Settled
    blur: Blur
    standing: Int[Array, ""]  # sets are ranked by this, and then by their misfit
    misfit: Float[Array, ""]  # the residual's energy, not whitened
    sizeable: Bool[Array, ""]


class Decision(NamedTuple):
    now: Ranked
    plain: Fit
    verdict: Verdict
    faint: Slots  # they fail their tests
    new: Slots  # they are not in the best set
    surplus: Slots
    failed: Bool[Array, ""]  # what was added is no source
    kept: Bool[Array, ""]
    again: Bool[Array, ""]  # `changed` is to be tried
    changed: Trial

    @property
    def gain(self) -> Float[Array, ""]:
        """What a new source explains on average, before whitening."""
        return jnp.where(self.new, self.plain.losses, 0).sum() / jnp.maximum(self.new.sum(), 1)


def _credit(problem: Problem, now: Settled, best: Fit, gathered: Array) -> Float[Array, " slots"]:
    """A newcomer gets what it gained; sources that have passed no such test, Wald's share."""
    fit, opening = now.fit, ~jnp.isfinite(best.cost)
    untested = opening | gathered | (fit.sources > problem.slots) | problem.count_known
    credit = jnp.where(untested, fit.least_losses / (fit.losses + 1e-30), 1)
    newcomer = fit.active & ~best.active & (fit.sources == best.sources + 1) & ~untested
    gained = (best.cost - now.first_cost) / (now.first_losses + 1e-30)
    return jnp.where(newcomer & (best.active <= fit.active).all(), jnp.clip(gained, 0, 1), credit)


def _ranked(problem: Problem, now: Settled, plain: Fit, verdict: Verdict) -> Ranked:
    white = ~now.noise.over_sensors & ~now.noise.over_snapshots
    stands = now.fit.active & ((verdict.chances < allowed(problem)) | white)
    misfit = only_if(
        now.noise.over_sensors, lambda: energy(at_the_sensors(problem, plain)[1]), plain.cost
    )
    return Ranked(now, verdict.blur, stands.sum(dtype=jnp.int32), misfit, moves.sizeable(plain))


def _together(problem: Problem, now: Ranked, best: Ranked) -> Bool[Array, ""]:
    """Whether sources that were added untested explain more than noise would give so many."""
    fit, snapshots = now.settled.fit, best.settled.noise.snapshots
    added = jnp.maximum(fit.sources - best.settled.fit.sources, 1).astype(snapshots.dtype)
    kept = best.settled.fit.sources * len(problem.steering.periodic) / 2
    spare = jnp.maximum(snapshots * spare_sensors(problem, fit) - kept, 1)
    share = best.misfit / (now.misfit + 1e-6 * problem.floor) - 1
    return share_chance(problem, share, snapshots, spare, added) < allowed(problem)


def _better(problem: Problem, now: Ranked, best: Ranked) -> Bool[Array, ""]:
    fit, noise = now.settled[:2]
    # By a tenth of a unit of likelihood. Learned weights move an optimum by more than that.
    margin = 0.1 * noise_energy(problem, fit) / (fit.cost + 1e-30) + 1e-6
    margin = jnp.where(noise.over_snapshots | noise.over_sensors, 0.01, margin)
    lower = now.misfit * (1 + margin) + problem.floor < best.misfit
    if problem.count_known:
        # A bent wave that beats several leaves slots that are then filled again.
        lower &= now.standing - fit.sources >= best.standing - best.settled.fit.sources
    return lower | (fit.sources > best.settled.fit.sources) | (now.standing > best.standing)


def decide(
    problem: Problem,
    waveforms: Waveforms,
    settled: Settled,
    best: Ranked,
    gathered: Bool[Array, ""],
) -> Decision:
    """New waves that were `gathered` out of the best set's colour cannot be tested in that."""
    (fit, noise), old = settled[:2], best.settled.fit
    plain = unmixed(fit, noise)
    verdict = judge(problem, waveforms, fit, plain, noise, _credit(problem, settled, old, gathered))
    now, faint = _ranked(problem, settled, plain, verdict), verdict.chances >= allowed(problem)
    faint, new, added = faint & fit.active, fit.active & ~old.active, fit.sources - old.sources
    if problem.count_known:
        failed, doubtful = jnp.asarray(False), fit.active & (fit.losses <= problem.floor)
    else:
        failed = ~(gathered | _together(problem, now, best)) | (faint & verdict.raised).any()
        failed |= 2 * (faint & new).sum() > added
        failed = jnp.where(added == 1, (faint & new).any(), failed)
        failed, doubtful = failed & jnp.isfinite(old.cost) & (added > 0), faint
    # Whitening evens the sources out, but among those that stand the strongest are wanted.
    strengths = plain.energies / plain.crowding * fit.least_losses / (fit.losses + 1e-30)
    weakness = jnp.where(faint & (now.standing < fit.sources), 1 / (1e-9 + strengths), -strengths)
    surplus = moves.surplus(problem, fit, weakness, doubtful) & ~failed
    kept = ~failed & ~surplus.any() & _better(problem, now, best)
    pruned = Trial(fit.places, fit.active & ~surplus, noise)
    return Decision(now, plain, verdict, faint, new, surplus, failed, kept, surplus.any(), pruned)


def with_bends(problem: Problem, decision: Decision, shaped: Slots) -> Decision:
    """A bend comes before any verdict on the waves that it would replace."""
    (fit, noise), verdict = decision.now.settled[:2], decision.verdict
    bent, changed = bend(problem, fit, noise, verdict, shaped)
    rejected = decision.new & decision.failed
    # A wave that fails loses its bend first, and one that stands keeps it only if it needs it.
    failing = decision.surplus | rejected
    spare = jnp.where(failing.any(), failing, needless(problem, fit, verdict))
    spare &= fit.places.free[:, 0]
    flat = with_slot(fit.places, spare, straight(fit.places.plane, fit.cost))
    again = decision.again | changed | spare.any()
    return decision._replace(
        failed=decision.failed & ~again,
        kept=decision.kept & (~again | problem.count_known),
        again=again,
        changed=branch(
            changed,
            Trial(bent.places, bent.active & (~rejected | bent.places.free[:, 0]), noise),
            Trial(flat, decision.changed.active | spare, noise),
        ),
    )
