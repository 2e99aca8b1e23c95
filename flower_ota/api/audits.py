"""`audit`."""

from dataclasses import dataclass
from typing import Any

from flower_ota.api import arguments
from flower_ota.api.arguments import PathLike
from flower_ota.api.display import Facts, Shown, remarks
from flower_ota.api.progress import progress
from flower_ota.api.surroundings import contained
from flower_ota.settings import Settings, parse_settings


@dataclass(frozen=True, repr=False, eq=False)
class AuditResult(Shown):
    """What an attack proved. `summary` is what `audit --json` prints."""

    summary: dict[str, Any]
    settings: Settings

    @property
    def violated(self) -> bool:
        """Whether the audit refuted the claim."""
        return bool(self.summary["violated"])

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The summary as one flat row, so that the rows of several audits make a table."""
        row = {key: value for key, value in self.summary.items() if key != "task"}
        row |= {f"task_{key}": value for key, value in (self.summary.get("task") or {}).items()}
        return [
            {key: "; ".join(map(str, x)) if isinstance(x, list) else x for key, x in row.items()}
        ]

    def facts(self) -> Facts:
        """Yield labelled lines for a person to read."""
        found = self.summary
        runs = f"{found['trials']:,} runs on each of two neighbouring data sets"
        yield "Attack", f"one {found['unit']} at device {found['device']}, {runs}"
        claim = f"ε = {found['epsilon_claimed']:.4g} at δ = {found['delta']:g}"
        yield "Claimed", claim if found["private"] else f"no guarantee; the ledger reached {claim}"
        yield "ε spent", f"{found['epsilon_spent']:.4g} by the ledger, in the worst run"
        confidence = f"with {found['confidence']:.0%} confidence"
        yield "Lower bound", f"ε ≥ {found['epsilon_lower_bound']:.3g}, {confidence}"
        if measured := found["rounds_measured"]:
            devices = ", ".join(map(str, found["devices_measured"]))
            yield "Measured", f"the air of {measured} rounds, by impulses, for devices {devices}"
        if task := found.get("task"):
            move = task["largest_move"]
            moved = "" if move is None else f"; the largest move was {move:.4g} clips"
            yield "Your task", f"{task['checks']:,} checks on neighbouring data sets{moved}"
            yield "", "These checks read your private data, and no guarantee covers their result."
            yield from (("", note) for note in task["notes"])
        verdict = "no violation found. An audit can refute a claim, but cannot prove it."
        if self.settings.uplink:
            verdict = "no violation found, but that says little about an uplink of your own."
        findings = "; ".join(text.rstrip(".") for text in found["findings"])
        yield "Verdict", f"VIOLATED: {findings}." if self.violated else verdict
        yield from remarks(found)


def audit(
    file: PathLike | None = None,
    *,
    trials: int | None = None,
    device: int | None = None,
    quiet: bool = False,
    **settings: Any,
) -> AuditResult:
    """Attack these settings as a curious server would. A violation is a result, not an error.

    Parameters
    ----------
    trials
        Runs on each of the two data sets. Default: 60,000, or fewer for a scheme.
    device
        Whom to attack. Default: the most exposed device.
    file, quiet, **settings
        As in `run`. Those that only a run has, such as `out` and `engine`, are ignored.
    """
    with contained(), progress("Trial", quiet) as update:
        given, objects = arguments.gather(file, settings)
        checked, options = parse_settings(given), arguments.wholes(trials=trials, device=device)
        from flower_ota.studies.audit import run as study

        if own := objects.among(given):
            options["own"] = own
        return AuditResult(study.audit(checked, **options, on_progress=update), checked)
