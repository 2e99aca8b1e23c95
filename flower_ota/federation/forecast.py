"""What will spoil a run, as far as the settings and the public plans show, in `run` and `plan`."""

from dataclasses import replace

import numpy as np

from flower_ota.federation import notices
from flower_ota.power.plan import Plan
from flower_ota.power.scheme_control import SchemePlan
from flower_ota.radio.coalitions import is_listed, is_tight, senders_for_tight_bound
from flower_ota.radio.parameters import ratio
from flower_ota.round.rounds import Rounds

_SWAMPED = 0.75
"""From this ratio of noise to the largest update, a run is warned. Real updates are shorter than
the clip: on ridge, with unit = device, a ratio of 0.56 still learns and 0.79 does not."""


def excess_spend(plan: Plan) -> np.ndarray:
    """Return what a plan costs, over what it would if only the combiner's output were observed.

    Antennas, an eavesdropper and the margin for an estimate's error raise this above 1, and the
    power has to fall by as much. It has the shape (...), and is 0 where nobody sends.
    """
    link, squares = plan.link, plan.weights**2
    if isinstance(plan, SchemePlan):
        if plan.encoder_sigma is not None:  # whose decoder need not use the combiner at all
            return np.asarray(plan.senders.any(axis=-1), float)
        squares = squares * (plan.arriving * ratio(plan.amplitudes, plan.alignment)) ** 2
    with np.errstate(divide="ignore", invalid="ignore"):  # the ideal channel has no noise
        combined = squares * link.spend(plan.alignment, link.group_sum(squares * plan.sigma**2))
        excess = ratio(plan.limits.max(axis=-2).max(axis=-1), combined.max(axis=(-2, -1)))
    return np.fmax(excess, plan.senders.any(axis=-1))


def swamped(rounds: Rounds, members: np.ndarray, excess: float = 1.0) -> list[str]:
    """Warn if the planned noise, averaged over the run, comes near the largest mean signal.

    `members` marks the devices that take part, and `excess` is the run's usual `excess_spend`.
    Several antennas are taken to lose nothing in the combiner.
    """
    control, link, method = rounds.control, rounds.control.link, rounds.radio.method
    if not link.noise_power:
        return []
    sizes, chance = rounds.sizes * method.batch_fraction, control.participation
    radio, dimension = rounds.radio, control.entries.dimension
    if radio.noise_at == "device":  # each device adds all the noise that it needs
        link, dimension = replace(link, shared=False), rounds.dimension
    if radio.noise_at == "channel":  # each counts as one, and its whole output may turn round
        sizes, link = np.ones_like(sizes), replace(link, clip=np.sqrt(dimension), sensitivity=2.0)
    even = np.broadcast_to(control.even_spend[0], sizes.shape)
    allowed = link.alignment(even / max(excess, 1.0))[members]
    gains = np.sqrt(method.antennas * np.mean(rounds.channel.known**2, axis=0))
    loads = np.maximum(sizes, 1) * link.clip / np.sqrt(control.entries.slices)
    # What a scheme's own design makes of the power is not known beforehand.
    reach = np.where(
        radio.digital or radio.has_own_transceiver, np.inf, link.reach(gains, loads)[members]
    )
    usable = np.minimum(allowed, reach)
    if not usable.any():
        return []
    variance = link.noise_power / link.group_min(usable[usable > 0]) ** 2
    artificial = method.sigma**2 * np.count_nonzero(members) * chance
    variance = max(variance.sum() * (1 if link.shared else chance), artificial)
    noise = np.sqrt(dimension * variance / control.rounds / method.keep_fraction)
    against_signal = float(noise / (chance * sizes[members].sum() * link.clip))
    if against_signal < _SWAMPED:
        return []
    by_privacy = bool(allowed.min() < reach.min())
    return [
        notices.swamped(
            method, against_signal / _SWAMPED, against_signal, dimension, by_privacy, radio.noise_at
        )
    ]


def of_radio(rounds: Rounds, members: np.ndarray) -> list[str]:
    """Return the warnings that follow from the radio and from who takes part."""
    control, warnings = rounds.control, _weakly_covered(rounds, members)
    if rounds.radio.scheme:
        warnings += rounds.radio.scheme.warnings(rounds.radio.method)
    if control.energy and rounds.radio.method.training_symbols and not control.pays_for_training:
        warnings.append(notices.TRAINING_EXCEEDS)
    return warnings


def _weakly_covered(rounds: Rounds, members: np.ndarray) -> list[str]:
    """Warn if the price for colluders gives little credit to the masks or the artificial noise."""
    radio, method, colluders = rounds.radio, rounds.radio.method, rounds.radio.method.colluders
    if radio.ideal or not (colluders and (method.masked or method.shares_noise)):
        return []
    senders = round(np.count_nonzero(members) * rounds.control.participation)
    antennas = (method.antennas if radio.reads_antennas else 1) + radio.eavesdropper
    shape = (rounds.control.entries.slices, len(members), antennas)
    if is_listed(senders, colluders, shape) or is_tight(senders, colluders, antennas):
        return []
    what = "the masks count" if method.masked else "the artificial noise counts"
    enough = senders_for_tight_bound(colluders, antennas)
    return [notices.WEAK_COVER.format(colluders=colluders, what=what, enough=enough)]
