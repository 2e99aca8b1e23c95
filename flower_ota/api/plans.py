"""`plan`."""

from dataclasses import dataclass
from typing import Any

from flower_ota.api import arguments
from flower_ota.api.arguments import PathLike
from flower_ota.api.display import Facts, Shown
from flower_ota.api.progress import progress
from flower_ota.api.surroundings import contained
from flower_ota.federation.wording import both_neighbours
from flower_ota.settings import Settings, parse_settings

_SHOWN_ROUNDS = 15


@dataclass(frozen=True, repr=False, eq=False)
class PlanResult(Shown):
    """What power control will do. `summary` is what `plan --json` prints."""

    summary: dict[str, Any]
    settings: Settings

    @property
    def rows(self) -> list[dict[str, Any]]:
        """Each round's `spend`, `noise_std`, `power_fraction` and chance of being `silent`."""
        return self.summary["schedule"]

    def excerpt(self) -> list[dict[str, Any]]:
        """Return a screenful of rounds, evenly spaced."""
        count, last = min(len(self.rows), _SHOWN_ROUNDS), len(self.rows) - 1
        return [self.rows[round(place * last / max(count - 1, 1))] for place in range(count)]

    def facts(self) -> Facts:
        """Yield labelled lines for a person to read."""
        settings, found = self.settings, self.summary
        yield "Guarantee", found["guarantee"]
        if both := both_neighbours(found, settings.unit):
            yield "", both
        yield "Budget", f"R = {found['budget']:.4g} over {found['rounds']} rounds"
        chance = found["free_probability"]
        verdict = "yes" if chance >= 0.95 else "no" if chance <= 0.05 else "sometimes"
        yield "Privacy free", f"{verdict}: in {chance:.1%} of {found['trials']:,} channel draws"
        if settings.power != "ideal" and settings.access != "digital" and not settings.sigma:
            half, most = (found["free_from_epsilon"][chance] for chance in ("0.5", "0.95"))
            yield "Free from", f"ε = {half:.4g} in half of the draws, {most:.4g} in 95%"
        if snr := found["free_below_snr_db"]:
            yield (
                "Free below",
                f"{snr['0.5']:.1f} dB in half of the draws, {snr['0.95']:.1f} dB in 95%",
            )
        if found["energy"] is not None:
            yield "Energy", f"{found['energy']:.4g} N0, over all devices and blocks"
        yield "Channel uses", f"{found['channel_uses']:,.0f}"
        if settings.gradient_bound in ("pilot", "paper") and settings.access != "digital":
            yield (
                "Assumes",
                f"Mean gradients of norm G = {found['gradient_bound']:.4g}; the run measures G "
                "as it goes. Were they as large as the clip, privacy would be free in "
                f"{found['free_probability_at_most']:.1%} of the draws. --gradient-bound tries "
                "others.",
            )
        if found["warning"]:
            yield "Warning", found["warning"]


def plan(
    file: PathLike | None = None,
    *,
    trials: int | None = None,
    samples: int | None = None,
    parameters: int | None = None,
    quiet: bool = False,
    **settings: Any,
) -> PlanResult:
    """Without training: is privacy free, how is the budget spread, how noisy is each round?

    Parameters
    ----------
    trials
        Channel draws. Default: up to 1,000.
    samples, parameters
        The samples on all devices together, and the model's size d. A task given as `module:name`
        needs both, since it is not loaded. One given as an object is measured.
    file, quiet, **settings
        As in `run`. Those that only a run has, such as `out` and `engine`, are ignored.

    Examples
    --------
    >>> plan(snr_db=-20, trials=10).summary["free_probability"]
    1.0
    """
    with contained(), progress("Planning", quiet, brief=True) as update:
        given, objects = arguments.gather(file, settings)
        checked = parse_settings(given)
        counts = arguments.wholes(trials=trials, samples=samples, parameters=parameters)
        from flower_ota.studies import plan as study

        found = study.plan(checked, **counts, own=objects.among(given), on_progress=update)
    return PlanResult(found, checked)
