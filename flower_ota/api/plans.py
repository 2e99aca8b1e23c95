"""`plan`."""

from dataclasses import dataclass
from typing import Any

from flower_ota.api import arguments
from flower_ota.api.arguments import PathLike
from flower_ota.api.display import Facts, Shown, remarks
from flower_ota.api.progress import progress
from flower_ota.api.surroundings import contained
from flower_ota.federation.notices import both_neighbours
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
        yield from self._freedom()
        if found["energy"] is not None:
            yield "Energy", f"{found['energy']:.4g} N0 planned, over all devices and blocks"
        yield "Channel uses", f"{found['channel_uses']:,.0f}"
        yield from remarks(found)

    def _freedom(self) -> Facts:
        from flower_ota.studies.freedom import estimates_bound

        settings, found = self.settings, self.summary
        verdict, draws = found["privacy_free"], f"of {found['trials']:,} channel draws"
        surely, possibly = found["free_probability"], found["free_probability_at_most"]
        chooses_bound = estimates_bound(settings) and found["gradient_bound"] is not None
        if not chooses_bound:
            yield "Privacy free", f"{verdict}: in {surely:.1%} {draws}"
        elif verdict == "depends":
            yield (
                "Privacy free",
                "that depends on G, the norm that the run chooses for the gradients as it goes: "
                f"in {possibly:.1%} {draws} at the largest that it may choose, and in "
                f"{surely:.1%} at the least. Give --gradient-bound a number for a yes or no.",
            )
        else:
            chance = f"at most {possibly:.1%}" if verdict == "no" else f"{surely:.1%}"
            yield "Privacy free", f"{verdict}: in {chance} {draws}, whatever G the run chooses"
        if flip := found["free_from_gradient_bound"]:
            yield "Flips at", f"G = {flip:.2g}: from there up, it is free in half of the draws"
        if chooses_bound:
            assumed = f"G = {found['gradient_bound']:.3g} after the first round"
            yield "Assumes", f"{assumed}, in all that follows. The run may choose another."
        by_channel = settings.power != "ideal" and settings.access != "digital"
        by_channel = by_channel and not settings.scheme
        if by_channel and not settings.sigma and found["free_from_epsilon"]:
            if not chooses_bound and found["fits_probability"] > surely:
                yield (
                    "Full power",
                    f"would fit the budget in {found['fits_probability']:.1%} of the draws, but "
                    "the policy turns some rounds down. The next two lines are about that fit.",
                )
            half, most = (found["free_from_epsilon"][chance] for chance in ("0.5", "0.95"))
            yield "Free from", f"ε = {half:.4g} in half of the draws, {most:.4g} in 95%"
        if snr := found["free_below_snr_db"]:
            half, most = snr["0.5"], snr["0.95"]
            yield "Free below", f"{half:.1f} dB in half of the draws, {most:.1f} dB in 95%"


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
    >>> plan(snr_db=-20, trials=10).summary["privacy_free"]
    'depends'
    >>> plan(snr_db=-20, gradient_bound=0.3, trials=10).summary["privacy_free"]
    'yes'
    """
    with contained(), progress("Planning", quiet, brief=True) as update:
        given, objects = arguments.gather(file, settings)
        checked = parse_settings(given)
        counts = arguments.wholes(trials=trials, samples=samples, parameters=parameters)
        from flower_ota.studies import plan as study

        found = study.plan(checked, **counts, own=objects.among(given), on_progress=update)
    return PlanResult(found, checked)
