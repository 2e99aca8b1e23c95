"""A scheme's encoder and decoder in a round: what they are told, and a trial before any charge."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from flower_ota.errors import InputError
from flower_ota.power.briefing import DECODE, ENCODE, ServerSchemes
from flower_ota.power.own_scheme import OwnScheme, blamed
from flower_ota.power.plan import Plan
from flower_ota.radio.encoders import Encoders, Trial, copy_of, real_vector
from flower_ota.radio.entries import Entries
from flower_ota.radio.parameters import TransmitParameters, ratio
from flower_ota.radio.scheme import Reception, RoundInfo, Transceiver


class Coding:
    """Stands between a run and its scheme's `encode` and `decode`.

    Attributes
    ----------
    encoders
        The devices' copies of the scheme, if it encodes.
    was_tried, keeps_state
        Whether `try_out` is done, and whether the encoder has changed itself in it.
    """

    def __init__(
        self, scheme: OwnScheme, servers: ServerSchemes, encoders: Encoders | None
    ) -> None:
        self._scheme, self._servers, self.encoders = scheme, servers, encoders
        self.decodes, self.keeps_state = scheme.decodes, False
        self.was_tried = not (encoders or scheme.decodes)

    def informer(self, plan: Plan, tx: TransmitParameters) -> Callable[[Trial, int], RoundInfo]:
        """Return the function that tells one device's encoder about this round."""
        transceiver = _transceivers(plan, tx)

        def info_of(trial: Trial, device: int) -> RoundInfo:
            assert plan.briefing
            state = {name: x.copy() for name, x in self._servers.states[trial].items()}
            return plan.briefing.info(ENCODE, trial, state, transceiver(trial), device)

        return info_of

    def decode(self, plan: Plan, tx: TransmitParameters, y: np.ndarray) -> np.ndarray:
        """Return each trial's estimate, (..., d), from y: (..., slices, antennas, symbols)."""
        assert plan.briefing
        transceiver, means = (
            _transceivers(plan, tx),
            np.zeros((*y.shape[:-3], plan.briefing.dimension)),
        )
        for trial, scheme in self._servers.objects.items():
            if tx.scale[trial].any():
                info = plan.briefing.info(
                    DECODE, trial, self._servers.states[trial], transceiver(trial)
                )
                means[trial] = _decoded(
                    scheme, _reception(y[trial], info, tx.entries.at(trial)), info
                )
                self._servers.check_state(trial, "decode")
        return means

    def try_out(self, plan: Plan, tx: TransmitParameters) -> None:
        """Run copies of both on made-up values, in the first round in which a device will send.

        A mistake that shows without any data is then refused before it has cost anything.
        """
        senders = np.argwhere(plan.senders)
        if not len(senders):
            return
        from flower_ota.device.isolation.snapshot import Snapshot

        (*place, device), given = senders[0].tolist(), self._scheme.given
        trial, rng = tuple(place), np.random.default_rng(0)
        if self.encoders:
            with Snapshot(given, given.encode):
                self._try_encoder(
                    self.encoders, lambda: self.informer(plan, tx)(trial, device), rng
                )
        if self.decodes:
            with Snapshot(given, given.decode):
                assert plan.briefing
                state = {name: x.copy() for name, x in self._servers.states[trial].items()}
                info = plan.briefing.info(DECODE, trial, state, _transceivers(plan, tx)(trial))
                slices, _, antennas = info.h.shape
                y = rng.normal(size=(slices, antennas, tx.length + tx.length % 2)).view(complex)
                received = _reception(y, info, tx.entries.at(trial))
                _decoded(copy_of(self._servers.objects[trial]), received, info)
        self.was_tried = True

    def _try_encoder(
        self, encoders: Encoders, new_info: Callable[[], RoundInfo], rng: np.random.Generator
    ) -> None:
        """Refuse an encoder that works on no signal. One that fails on some is silent on those."""
        from flower_ota.device.isolation.global_rng import GlobalRngState

        errors, generators = [], GlobalRngState()
        for length in (1.0, 0.01, None, 0.0):  # in clips. None is that of a typical sum
            own, info = encoders.fresh(), new_info()
            norm = info.bound * info.sizes[info.device] if length is None else length * info.clip
            signal, before = (
                rng.normal(size=info.dimension) * norm / info.dimension**0.5,
                _frozen(own),
            )
            try:
                with np.errstate(all="ignore"):
                    real_vector(own.encode(signal, info), encoders.length)
            except (Exception, SystemExit) as error:
                errors.append(error)
            self.keeps_state |= before is None or _frozen(own) != before
        encoders.draws_globally = generators.has_moved
        if len(errors) == 4:
            raise InputError(
                f"scheme: encode has to return finite real numbers of shape ({encoders.length},), "
                f"but on made-up signals it gave {type(errors[0]).__name__}: {errors[0]}. For "
                "another length, add a method length(d)."
            ) from errors[0]


def _frozen(scheme: Any) -> bytes | None:
    """Return a scheme's attributes in a form that can be compared, if they have one."""
    with suppress(Exception):
        return pickle.dumps(vars(scheme))
    return None


def _transceivers(plan: Plan, tx: TransmitParameters) -> Callable[[Trial], Transceiver]:
    """Return the function that copies one trial's transceiver, as it is carried out."""
    assert tx.combiner is not None
    b = tx.scale * (1 + 0j if tx.phases is None else tx.phases)
    f = tx.combiner[..., 0, :] * ratio(1.0, tx.alignment)
    sigma, phases = np.broadcast_to(tx.sigma + tx.encoder_sigma, b.shape), plan.surface_phases
    return lambda trial: Transceiver(
        b[trial].copy(),
        f[trial].copy(),
        sigma[trial].copy(),
        None if phases is None else phases[trial].copy(),
    )


def _reception(y: np.ndarray, info: RoundInfo, entries: Entries) -> Reception:
    """Take the norm channel off one trial's symbols, and combine them."""
    assert info.transceiver
    y = y[..., : (entries.width + 1) // 2].copy()
    slices, _, symbols = y.shape

    def entries_of(values: np.ndarray) -> np.ndarray:
        if np.shape(values) != (slices, symbols):
            raise InputError(
                "scheme: received.entries takes symbols of shape (slices, symbols), here "
                f"{slices, symbols}, not {np.shape(values)}."
            )
        return entries.join(np.array(values, complex, order="C").view(float)[:, : entries.width])

    combined = entries_of((np.conj(info.transceiver.f)[:, None] @ y)[:, 0])
    return Reception(combined, y, np.any(info.transceiver.b, axis=0), entries_of)


def _decoded(scheme: Any, received: Reception, info: RoundInfo) -> np.ndarray:
    with blamed("decode"):
        found = scheme.decode(received, info)
    try:
        return real_vector(found, info.dimension)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"scheme: decode has to return finite real numbers of shape ({info.dimension},), but "
            f"{error}."
        ) from None
