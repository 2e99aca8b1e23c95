"""Power control under a scheme: ask it for a design, and turn that down to what is allowed.

None of this needs to be trusted, since the gate checks what comes of it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flower_ota.channels.state import State
from flower_ota.errors import InputError
from flower_ota.power.alignment import align
from flower_ota.power.beam_selection import Beam, Setup
from flower_ota.power.briefing import DESIGN, Briefing, ServerSchemes
from flower_ota.power.control import ROUND_UP, PowerControl
from flower_ota.power.link import ROUND_DOWN, Link
from flower_ota.power.own_scheme import Design, blamed
from flower_ota.power.parts import Radio
from flower_ota.power.plan import Plan, mean_gain
from flower_ota.radio.encoders import Trial
from flower_ota.radio.parameters import TransmitParameters, ratio
from flower_ota.radio.scheme import Transceiver
from flower_ota.randomness import Stream

_UNLIMITED = 1e18
"""The spend at full power, as a policy is told it, where the devices add all the noise."""
_SAME = 1 + 1e-9
"""A cost up to this factor above an allowance differs from it by rounding alone."""


@dataclass(frozen=True, kw_only=True)
class SchemePlan(Plan):
    """A design as it is carried out. Its `weights` are |b| and its combiner is f, within the power
    limits. `alignment` is the factor, at most 1, by which the allowance turns b down and f up.

    Attributes
    ----------
    clip
        γ. With an encoder, the `link` has that encoder's radius R in its place.
    arriving
        |fᴴh|, at which each device's noise reaches the estimate: (..., slices, devices).
    encoder_sigma
        σ before the encoder, or None without one: (..., 1, devices).
    """

    clip: np.ndarray | float
    arriving: np.ndarray
    encoder_sigma: np.ndarray | None

    @property
    def amplitudes(self) -> np.ndarray:
        return ratio(self.alignment, np.linalg.norm(self._combiner, axis=-1))

    @property
    def _combiner(self) -> np.ndarray:
        assert self.beam.combiner is not None
        return self.beam.combiner

    def transmit_parameters(
        self, unit: str, threshold: np.ndarray | None = None
    ) -> TransmitParameters:
        tx, link, sends = super().transmit_parameters(unit, threshold), self.link, self.weights > 0
        squared_length = np.vecdot(self._combiner, self._combiner).real
        variance = link.noise_power * ratio(squared_length, self.alignment**2)
        variance = variance + link.group_sum((self.arriving * self.weights * self.sigma) ** 2)
        tx = replace(tx, samples=link.group_sum(sends * self.sizes), variance=variance)
        if self.encoder_sigma is None:
            return tx
        if self.encoder_sigma.any():  # the noise that the server's step has to reckon with
            tx = replace(tx, variance=link.group_sum(sends * self.encoder_sigma**2))
        return replace(
            tx,
            clip=self.clip if unit == "device" else None,
            radius=np.full_like(tx.scale, link.clip),
            encoder_sigma=self.encoder_sigma,
        )


class SchemeControl(PowerControl):
    """Plans the rounds of a scheme. Each device has its own allowance from the power policy."""

    def __init__(self, radio: Radio, *given: Any, dimension: int, **options: Any) -> None:
        assert radio.scheme
        self._scheme, self._sigma = radio.scheme, radio.method.sigma
        if radio.noise_at == "device":  # σ then goes before the encoder, and takes no power
            radio = replace(radio, method=radio.method.model_copy(update={"sigma": 0.0}))
        super().__init__(radio, *given, dimension=dimension, **options)
        self._dimension = dimension - radio.method.votes
        self._trials = self.randomness.shape
        self.servers = ServerSchemes(self._scheme.given, self._trials)

    def plan(
        self,
        state: State,
        sizes: np.ndarray,
        bounds: np.ndarray,
        clip: np.ndarray | float,
        available: np.ndarray | bool = True,
        dominance: np.ndarray | None = None,
    ) -> Plan:
        setup, members = self._setup(state, sizes, bounds, clip), self._sample(state, available)
        if not self.radio.has_own_transceiver:
            plan = super().plan(state, sizes, bounds, clip, available, dominance)
            briefing = self._briefing(setup, members, plan.charged[..., None, :], clip)
            return replace(plan, briefing=briefing)

        training, allowance = self._training(members), self._allowance(setup, members)
        members = members & (allowance > 0)
        briefing = self._briefing(setup, members, allowance, clip)
        if self._scheme.designs:
            design = self._ask(briefing, members)
        else:
            design = self._built_in(setup, members, allowance)
        plan = self._turned_down(setup, design, allowance, clip)
        if self.energy:  # a block counts at what was planned for it, so no device may send more
            planned = (plan.weights * plan.alignment) ** 2 * plan.link.energy(
                plan.loads, plan.sigma
            )
            self.energy.count(planned)
            plan = replace(plan, link=replace(plan.link, power=planned))
        held = plan.held | (available & self.ledger.exhausted)
        return replace(plan, held=held, training=training, briefing=briefing)

    def cut_to(self, plan: Plan, granted: np.ndarray) -> Plan:
        if self.radio.has_own_transceiver:  # whose allowance is never more than the ledger offers
            return replace(plan, charged=granted)
        return super().cut_to(plan, granted)

    def _setup(
        self, state: State, sizes: np.ndarray, bounds: np.ndarray, clip: np.ndarray | float
    ) -> Setup:
        """With an encoder, a slice carries a vector of norm up to R, and may turn it round."""
        setup = super()._setup(state, sizes, bounds, clip)
        if not self.radio.noise_at:
            return setup
        radius = np.sqrt(self.entries.width)
        link = replace(setup.link, clip=radius, sensitivity=2.0)
        return replace(setup, link=link, loads=np.full_like(setup.loads, radius))

    def _max_gain(self, setup: Setup) -> np.ndarray:
        """Return the largest |b| within each device's power limit: (..., 1, devices)."""
        if self.radio.ideal:
            return np.ones_like(setup.loads)
        return setup.link.reach(np.ones(1), setup.loads, self.radio.method.sigma)

    def _allowance(self, setup: Setup, members: np.ndarray) -> np.ndarray:
        """Ask the policy. A device's cap is the most that any design could make it spend."""
        if not self.ledger.terms.enforced:
            return np.full_like(setup.loads, np.inf)
        state, link, max_gain = setup.state, setup.link, self._max_gain(setup)
        slices, antennas = state.gains.shape[-2], state.coefficients.shape[-1]
        lengths = setup.lengths(np.sqrt(antennas) * state.gains)
        typical_length = np.sqrt(antennas)
        if surface := state.surface:  # at the most, all paths add up in phase
            in_phase = np.abs(surface.direct.coefficients) + np.abs(surface.paths).sum(axis=-1)
            lengths = lengths * ratio(
                np.linalg.norm(in_phase, axis=-1), np.sqrt(antennas) * state.gains
            )
            typical_length *= np.sqrt(1 + surface.paths.shape[-1])

        def cost_at(lengths: np.ndarray) -> np.ndarray:
            if self.radio.noise_at == "device":
                return np.full_like(lengths, _UNLIMITED)
            added = slices if self.radio.noise_at == "channel" else 1
            return self.price.cost(added * link.spend(max_gain * lengths))

        def forecast() -> np.ndarray:
            return cost_at(
                typical_length * self.channel.forecast(state.index) * np.ones_like(max_gain)
            )

        cap = cost_at(lengths.max(axis=-2, keepdims=True)) * members.any(axis=-2, keepdims=True)
        return self._allocation.grant(
            state.index - self._first, setup, members, cap, forecast
        ).costs

    def _briefing(
        self, setup: Setup, members: np.ndarray, allowance: np.ndarray, clip: np.ndarray | float
    ) -> Briefing:
        index, clips = setup.state.index, np.broadcast_to(clip, (*self._trials, 1, 1))

        def price(trial: Trial, transceiver: Transceiver) -> np.ndarray:
            design = self._checked(transceiver, setup.state, members[trial])
            link = setup.link if self.radio.noise_at else replace(setup.link, clip=clips[trial])
            if self.radio.noise_at == "device":
                spends = self._before_encoder(design, allowance[trial], clips[trial])[1]
            else:
                beam = self._beam(setup, design, trial)
                spends = self._spends(link, beam, np.abs(design.b), design.sigma, 1.0)
            return self._cost(spends)[0]

        return Briefing(
            round=index - self._first + 1,
            rounds=self.rounds,
            sizes=setup.sizes,
            dimension=self._dimension,
            clip=clips[..., 0, 0],
            bound=np.broadcast_to(setup.bounds, self.ledger.spent.shape).max(axis=-1),
            noise_power=setup.link.noise_power,
            channel=setup.state,
            max_gain=members * self._max_gain(setup),
            allowance=allowance[..., 0, :],
            remaining=self.ledger.remaining,
            price=price,
            entropy=(self.randomness.uniform(Stream.SCHEME, index, size=2) * 2**53).astype(
                np.int64
            ),
        )

    def _ask(self, briefing: Briefing, members: np.ndarray) -> Design:
        """Return the scheme's design for each trial. It is not asked where nobody can send."""
        designs = []
        for trial, scheme in self.servers.objects.items():
            found = Transceiver(b=0.0)
            if members[trial].any():
                with blamed("design"):
                    found = scheme.design(briefing.info(DESIGN, trial, self.servers.states[trial]))
                self.servers.check_state(trial, "design")
            designs.append(self._checked(found, briefing.channel, members[trial]))
        return Design.stacked(designs, self._trials)

    def _checked(self, transceiver: Any, state: State, can_send: np.ndarray) -> Design:
        elements = state.surface.paths.shape[-1] if state.surface else 0
        design = Design.of(
            transceiver, can_send, state.coefficients.shape[-1], elements, self._sigma
        )
        is_estimated = self.radio.observer.impairments.estimate_variance is not None
        if is_estimated and self.radio.noise_at != "device" and design.sigma.any():
            raise InputError(
                "scheme: with training-symbols, artificial noise arrives over unknown channels, so "
                "it provably covers nothing. Leave sigma out of the design, or use csi-error."
            )
        return design

    def _built_in(self, setup: Setup, members: np.ndarray, allowance: np.ndarray) -> Design:
        """Align the encoders' outputs as the built-in power control aligns the sums."""
        state, slices = setup.state, members.shape[-2]
        elements = state.surface.paths.shape[-1] if state.surface else 0
        phases = np.zeros((*self._trials, elements))
        if self.radio.ideal:
            ones = np.ones_like(state.coefficients)
            return Design(members * ones[..., 0], ones[..., 0, :], members * self._sigma, phases)
        limits = np.full_like(allowance, np.inf)
        if self.radio.noise_at == "channel":
            limits = self.price.spend(allowance) / slices
        members = setup.truncate(members, limits)
        beam = setup.beam(members, limits)
        found = align(setup.inverted(beam.gains, members, limits), beam, members, limits)
        assert beam.combiner is not None
        b = ratio(found.alignment * found.weights, beam.gains) * beam.phases
        gain = found.alignment * mean_gain(setup.link, found.weights, state.shrinkage)
        return Design(
            b, beam.combiner[..., 0, :] * ratio(1.0, gain), (b != 0) * self._sigma, phases
        )

    def _beam(self, setup: Setup, design: Design, trial: Trial = ()) -> Beam:
        """Return what the observer reads of each device at |b| = 1, in all trials or in one."""
        state = setup.state
        state = state.surface.reflect(design.phases, trial) if state.surface else state.at(trial)
        turns, combiner = np.exp(1j * np.angle(design.b)), design.f[..., None, :]
        observed = self.radio.observer.reads(state.heard * turns[..., None], combiner, setup.serial)
        return Beam(combiner, np.ones(design.b.shape), observed, turns)

    @staticmethod
    def _spends(
        link: Link, beam: Beam, weights: np.ndarray, sigma: np.ndarray, gain: np.ndarray | float
    ) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):  # the ideal channel has no noise
            spends = beam.exposure(link, weights, sigma).spends(gain)
        return np.where(weights * gain > 0, spends, 0.0)

    def _cost(self, spends: np.ndarray) -> np.ndarray:
        """Turn the spends on each slice into a device's cost: (..., 1, devices)."""
        total = np.sum if self.radio.noise_at == "channel" else np.max
        return self.price.cost(total(spends, axis=-2, keepdims=True))

    def _before_encoder(
        self, design: Design, allowance: np.ndarray, clip: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return σ, raised to what the allowance needs, and its spend: (..., 1, devices)."""
        formula = replace(self.link, clip=clip, noise_power=0.0, csi_error=0.0).formula
        sends = design.b.any(axis=-2, keepdims=True)
        allowed = (
            self.price.spend(allowance) * ROUND_DOWN if self.ledger.terms.enforced else allowance
        )
        needed = np.sqrt(ratio(formula.signal, allowed))
        sigma = sends * np.clip(design.sigma.max(axis=-2, keepdims=True), needed, 1e100)
        with np.errstate(divide="ignore"):
            return sigma, np.where(sends, formula.spend(1.0, sigma**2), 0.0)

    def _turned_down(
        self, setup: Setup, design: Design, allowance: np.ndarray, clip: np.ndarray | float
    ) -> SchemePlan:
        """Lower b on each slice until power limits and allowances hold, and raise f by it."""
        link, noise_at, weights = setup.link, self.radio.noise_at, np.abs(design.b)
        sigma = np.minimum(design.sigma, 1e100) * (noise_at != "device")
        if sigma.any() and link.entries % 2:  # noise has to fill both halves of the last symbol
            link = replace(link, filler=True)
        with np.errstate(divide="ignore", over="ignore"):
            room = link.group_min(link.reach(np.ones(1), setup.loads, sigma) / weights, weights > 0)
        room = np.minimum(np.sign(room) if self.radio.ideal else room, 1e100)
        by_power = np.minimum(room, 1)
        weights, full_power = weights * by_power, ratio(room, by_power)
        design = replace(design, f=design.f * ratio(1.0, by_power))
        beam, factor = self._beam(setup, design), np.sign(by_power)

        encoder_sigma = np.zeros_like(allowance) if noise_at else None
        if noise_at == "device":
            encoder_sigma, spends = self._before_encoder(design, allowance, clip)
            limits, full_cost = np.full_like(weights, np.inf), np.where(spends > 0, np.inf, 0.0)
        else:
            full_cost = self._cost(self._spends(link, beam, weights, sigma, full_power))
            if self.ledger.terms.enforced:
                limits = self.price.spend(allowance)
                if noise_at == "channel":  # each slice may take its part of what the design asks
                    asked = self._spends(link, beam, weights, sigma, 1.0)
                    limits = limits * ratio(asked, asked.sum(axis=-2, keepdims=True))
                factor = link.largest_alignment(beam.exposure(link, weights, sigma), limits, factor)
            weights = weights * (factor > 0)
            limits = spends = self._spends(link, beam, weights, sigma, factor)
        charged = np.minimum(self._cost(spends * ROUND_UP), allowance)

        surface, samples = setup.state.surface, link.group_sum((weights > 0) * setup.sizes)
        h = (surface.reflect(design.phases) if surface else setup.state).coefficients
        noise = link.noise_power * np.vecdot(design.f, design.f).real[..., None]
        squared_norm = link.dimension * ratio(noise, (full_power * samples) ** 2).sum(axis=-2)
        return SchemePlan(
            setup.state.index,
            replace(link, coherence=1.0),
            self.entries,
            beam,
            weights=weights,
            alignment=factor,
            sigma=sigma,
            limits=limits,
            loads=setup.loads,
            sizes=setup.sizes,
            bounds=setup.bounds,
            charged=charged[..., 0, :],
            full_spend=full_cost[..., 0, :],
            held=((full_cost > allowance * _SAME) | sigma.any(axis=-2, keepdims=True))[..., 0, :],
            block_power=np.asarray(self.link.power) * self.entries.slices,
            noisiness=np.sqrt(squared_norm) / setup.bounds[..., :1],
            surface_phases=design.phases if surface else None,
            clip=clip,
            arriving=np.abs(np.vecdot(design.f[..., None, :], h)),
            encoder_sigma=encoder_sigma,
        )
