"""The offline gap bound (Lemmas 2 and 4), on the channel draws that the trials see."""

from collections.abc import Sequence

import numpy as np

from flower_ota.power.offline import gap_bound, plan_offline
from flower_ota.power.parts import Radio
from flower_ota.privacy.accountants import privacy_budget
from flower_ota.settings import Settings
from flower_ota.studies.sweep.run import batches
from flower_ota.studies.trials import common_draws
from flower_ota.tasks.builtin.ridge import DIMENSION, SAMPLES, Ridge


def gap_bounds(settings: Settings, epsilons: Sequence[float], trials: int) -> np.ndarray:
    """Return the bound over F* for the paper-offline preset, of shape (epsilons, trials)."""
    problem = Ridge(settings)
    settings = problem.calibrated()
    assert settings.mu_over_l is not None
    radio = Radio.of(settings)
    link = radio.link(DIMENSION)
    budgets = [[privacy_budget(each, settings.delta, settings.accountant)] for each in epsilons]
    parts = []
    for seeds in batches(settings, trials):
        plan = plan_offline(
            radio.channel(common_draws(tuple(seeds)), settings.rounds, settings.devices).true,
            problem.sizes,
            settings.gradient_bound,
            clip=settings.first_clip,
            power=link.power,
            noise_power=link.noise_power,
            mu_over_L=settings.mu_over_l,
            budget=budgets if settings.budgeted else budgets[:1],
            access=settings.access,
            policy=settings.power,
        )
        bound = gap_bound(
            plan.noise,
            initial_gap=float(problem.gap(np.zeros(DIMENSION))) * problem.best,
            mu=problem.mu,
            L=problem.L,
            dimension=DIMENSION,
            samples=SAMPLES,
        )
        parts.append(bound / problem.best)
    return np.broadcast_to(np.concatenate(parts, axis=-1), (len(epsilons), trials))
