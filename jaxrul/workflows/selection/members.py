"""The members that `auto` adds to the kinds it chose, for what validation could not show."""

from typing import NamedTuple

import numpy as np

from ...kernels.processes import Mixture, Wiener
from ...kernels.processes.analogue import Analogue
from ...kernels.processes.service import ThresholdBound
from ...kernels.scoring.scorer import Scorer
from ...kernels.scoring.state import new_state
from ..data.fleet import Fleet
from ..data.observed import ends, first_reading_past
from ..fitting.filtering import filter_fleet
from ..scoring.filtering import Filtered
from ..scoring.lives import score
from .cross_validation import FittedKind
from .precedents import learn
from .samples import Split
from .settings import SETTINGS
from .uncertainty import bent, slowed, slows, steadied, widened
from .validation import lognormal_probabilities
from .weights import is_line, mixed_probabilities


class Member(NamedTuple):
    name: str
    shape: str  # The name under which the notes add up its weight.
    model: Wiener
    weight: float
    kind: FittedKind  # That which it was made from.
    error: float = np.nan

    @staticmethod
    def of(kind: FittedKind, weight: float) -> "Member":
        return Member(kind.name, kind.option.name, kind.model, weight, kind, kind.error)

    def variant(self, word: str, model: Wiener, weight: float) -> "Member":
        return Member(f"{self.name} ({word})", f"{self.shape} ({word})", model, weight, self.kind)


def _mixed_in(members: list[Member], new: Member) -> list[Member]:
    if new.weight < SETTINGS.least_weight:
        return members
    return [*(one._replace(weight=one.weight * (1 - new.weight)) for one in members), new]


def _merged(members: list[Member]) -> list[Member]:
    """The first member of each name, with the weight of them all."""
    named: dict[str, Member] = {}
    for one in members:
        first = named.get(one.name)
        named[one.name] = one if first is None else first._replace(weight=first.weight + one.weight)
    return list(named.values())


def _as_seen(member: Member) -> Wiener:
    """Its model without the diffusion that noise could hide, lest one precaution magnify another."""
    return member.model.replace(diffusion=member.kind.estimate.model.diffusion)


def with_wide(members: list[Member], best: Member, weight: float, held: Split) -> list[Member]:
    model = _as_seen(best) if held.extrapolates and "noise" in best.kind.option.free else best.model
    return _mixed_in(members, best.variant("wider", widened(model), weight)._replace(shape=best.shape))


def with_changes_of_rate(members: list[Member], line: FittedKind, held: Split) -> list[Member]:
    """Add the ways in which the rate of wear may change beyond the ages that were seen."""
    ranked = sorted(members, key=lambda one: -one.weight)
    straight = Member.of(line, 0.0)
    slowing = [one for one in ranked if slows(one.model, held.sample.times, held.sign)]
    keeping_up = [one for one in ranked if one.name not in {other.name for other in slowing}]
    if slowing:
        members = _merged(keeping_up + _after_slowing(slowing, straight, held))
    if held.sample.thresholds is None:
        return members
    if not held.lone:
        # The quick units fail first and weigh on the fit, so those that are left may be of a slower sort.
        slow = ranked[0].variant("half rate", slowed(ranked[0].model), held.crossed / len(held.sample))
        members = _mixed_in(members, slow)
    # The less worn the units, the better a bend could hide.
    steady = held.length * sum(one.weight for one in ranked if is_line(one.kind))
    hidden = float(np.dot(SETTINGS.bend_weights, [steady, 1 - steady])) * min(
        held.unseen / SETTINGS.unseen_for_full_bend, 1
    )
    base = (keeping_up or [straight])[0]
    bending = base.variant("accelerating", bent(_as_seen(base), held.sample, held.sign), hidden)
    if held.lone:  # As far as its wear is straight, doubt widens the life both ways, and keeps its median.
        members = _mixed_in(
            members, straight.variant("half rate", slowed(line.model), steady * hidden / (1 - hidden))
        )
    return _mixed_in(members, bending)


def threshold_bound(held: Split, fleet: Fleet, is_share: bool) -> ThresholdBound | None:
    """How far the choice holds: a little beyond the fleet's thresholds, in the form that they have.

    Candidates were fitted and validated up to those, and a bend was weighed by how much of the way is unseen.
    Where that weight is at its greatest, a further threshold would give the same choice.
    """
    if fleet.thresholds is None or (
        held.extrapolates and not held.crossed and held.unseen >= SETTINGS.unseen_for_full_bend
    ):
        return None
    slack = SETTINGS.threshold_slack
    read = fleet.lengths > 0
    starts, levels = ends(fleet, fleet.values)[:, read]
    thresholds = fleet.thresholds[read]
    wear = thresholds - starts
    if is_share:
        return ThresholdBound(0.0, 1 + (1 + slack) * np.median(wear[starts != 0] / starts[starts != 0]))
    if np.ptp(thresholds):
        most = np.max(held.sign * (thresholds - [starts, levels]), initial=0.0)
        return ThresholdBound((1 + slack) * held.sign * most, 1.0)
    return ThresholdBound(thresholds[0] + slack * held.sign * abs(np.median(wear)), 0.0)


def _after_slowing(slowing: list[Member], straight: Member, held: Split) -> list[Member]:
    """Wear that slows may only have been running in, so part of its weight goes on at its present rate.

    One unit may just have had a slow spell, so first a third goes back to its mean rate.
    """
    share = SETTINGS.lone_tangent_share if held.lone else SETTINGS.tangent_share
    curves = [one for one in slowing if one.kind.option.in_family]
    members = [one._replace(weight=one.weight * (1 - share)) for one in curves]
    if members:
        steady = steadied(members[0].model, held.sample.times)
        members.append(members[0].variant("tangent", steady, share * sum(one.weight for one in curves)))
    members += [one for one in slowing if not one.kind.option.in_family]  # These are steady already.
    if not held.lone:
        return members
    regained = straight._replace(weight=sum(one.weight for one in slowing) / 3)
    return [*(one._replace(weight=one.weight * 2 / 3) for one in members), regained]


def with_precedents(members: list[Member], base: FittedKind, held: Split, large: bool) -> list[Member]:
    """Add what the units that failed did next, as far as it forecasts held-out ones better."""
    fleet = held.sample
    validation = held.validation
    assert fleet.thresholds is not None
    lives = first_reading_past(fleet, fleet.thresholds, held.sign, interpolate=True)
    failed = ~np.isnan(lives)[validation.units]
    running = np.isnan(lives)
    if np.any(running):  # Without the slow units, every unit would seem a quick one.
        model = max(members, key=lambda one: one.weight).model
        slow = fleet.select(running)
        # As a mixture, it runs the programs that will score the fleet.
        scorer = Scorer(Mixture([model], [1.0]), fleet.thresholds[running], [0.5], direction=held.direction)
        left = score(scorer, Filtered.of(new_state(filter_fleet(model, slow)))).quantiles[:, 0]
        born, now = ends(slow, slow.times)
        lives[running] = np.where(left <= now - born, now + left, np.nan)
    learnt = learn(Analogue.like(base.model), fleet, lives, held.sign) if failed.any() else None
    if learnt is None:
        return members
    others = mixed_probabilities([(one.kind, one.weight) for one in members])
    own = lognormal_probabilities(validation, *learnt.held_out_lives(validation.seen, validation.units))
    own = np.where(np.isnan(own) | ~failed[:, None], others, own)
    shares = np.linspace(0, 1, 11)
    errors = np.array(
        [validation.crps(share * own + (1 - share) * others, failed) + 1e-12 for share in shares]
    )
    support = (errors.min() / errors) ** (
        SETTINGS.stacking_sharpness * min(held.crossed, held.validation_units)
    )
    least, most = SETTINGS.regression_weights
    weight = min(support @ shares / support.sum(), most)
    if weight < least or (large and errors[-1] > SETTINGS.regression_score * errors[0]):
        return members
    return _mixed_in(
        members, Member("regression", "regression", learnt.model, weight, base, validation.crps(own))
    )
