"""`run` and `resume`."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from flower_ota.api import arguments
from flower_ota.api.arguments import PathLike
from flower_ota.api.display import Facts, Shown, remarks
from flower_ota.api.progress import progress
from flower_ota.api.surroundings import contained
from flower_ota.errors import InputError
from flower_ota.federation.notices import both_neighbours, metric_text
from flower_ota.settings import Settings, parse_settings
from flower_ota.settings.files import plain
from flower_ota.storage.disk import to_json
from flower_ota.storage.folder import read_metrics
from flower_ota.studies.objects import Own
from flower_ota.studies.report.wording import what_ran, what_was_chosen

if TYPE_CHECKING:
    from torch import nn

OnRound = Callable[[dict[str, Any]], object]


@dataclass(frozen=True, repr=False, eq=False)
class RunResult(Shown):
    """A run that has ended.

    Attributes
    ----------
    summary
        The guarantee, what was spent and the final `metrics`: what `run --json` prints.
    lines
        The lines of metrics.jsonl, from round 0 on, also after a resume.
    model
        The trained model, in evaluation mode. It predicts on the task's raw inputs.
    settings
        All the settings, with the task's defaults filled in.
    """

    summary: dict[str, Any]
    lines: list[dict[str, Any]]
    model: "nn.Module"
    settings: Settings

    @property
    def history(self) -> list[dict[str, Any]]:
        """A row for each round, in which the model's metrics are columns beside the radio's."""
        radio = {key for line in self.lines for key in line}
        return [
            {key: value for key, value in line.items() if key != "metrics"}
            | {f"model_{key}" if key in radio else key: x for key, x in line["metrics"].items()}
            for line in self.lines
        ]

    def facts(self) -> Facts:
        """Yield labelled lines for a person to read."""
        settings, summary, rounds = self.settings, self.summary, self.summary["rounds"]
        yield "Run", what_ran(plain(settings), rounds, settings.devices)
        if summary["stopped"]:
            yield "Ended early", f"{summary['stopped']}, after {rounds} of {settings.rounds}"
        for name, value in summary["metrics"].items():
            yield metric_text(name, value, settings.validation)
        if "tuning" in summary:
            yield "Chosen", what_was_chosen(summary["tuning"])
        yield "Guarantee", summary["guarantee"]
        if both := both_neighbours(summary, settings.unit):
            yield "", both
        if settings.power != "ideal":
            yield from self._costs()
        if "trace_gaps" in summary:
            rows = summary["trace_blocks"]
            length = f"{rows:,} blocks" if rows > 1 else "one block, which serves all"
            yield "Trace", f"{length}; {summary['trace_gaps']:,} gaps (out of reach) in this run"
        if summary["failures"]:
            yield "Failures", f"{summary['failures']} replies were missing or unusable"
        if settings.out:
            yield "Saved in", str(settings.out)
        yield from remarks(summary)

    def _costs(self) -> Facts:
        settings, summary = self.settings, self.summary
        epsilon = f"{summary['epsilon_spent']:.4g}"
        if summary["private"]:
            spend = f"spend {summary['spent']:.4g} of a budget of {summary['budget']:.4g}"
            yield "ε spent", f"{epsilon} at the most exposed device ({spend})"
        elif settings.uplink:
            yield "ε charged", f"{epsilon}, as if the air were linear, so it is no promise"
        else:
            yield "ε reached", f"{epsilon}, with no cap, so it is no promise"
        if settings.csi_error or settings.estimates_channel:
            yield "Realised", f"spend {summary['realised_spent']:.4g} at the true gains"
        if settings.uplink:
            yield "Privacy free", "unknown: it depends on your uplink"
        elif summary["privacy_was_free"]:
            yield "Privacy free", "yes: full power stayed within the budget"
        else:
            held = summary["private"] and summary["received"] and not settings.sigma
            held = held and settings.access != "digital" and not settings.scheme
            yield "Privacy free", "no: the budget held the power down" if held else "no"
        sent = f" and {summary['sent_energy']:.4g} sent" if "sent_energy" in summary else ""
        yield "Energy", f"{summary['energy']:.4g} N0 planned{sent}, over all devices and blocks"
        yield "Channel uses", f"{summary['channel_uses']:,}"


def run(
    file: PathLike | None = None,
    *,
    on_round: OnRound | None = None,
    quiet: bool = False,
    **settings: Any,
) -> RunResult:
    """Train a model privately over the air.

    Parameters
    ----------
    file
        A settings file. Keywords override it.
    on_round
        Is given each round's line of metrics, from round 0 on. If it raises StopIteration, the run
        ends there and is returned, with its unspent budget left on the ledger. Other errors pass.
    quiet
        Show no progress.
    **settings
        Any of docs/settings.md, such as `task`, `epsilon`, `devices`, `blocks` and `snr_db`. Those
        that take `module:name` also take the object itself. Nothing is written without `out`.

    Examples
    --------
    >>> result = run(epsilon=3, blocks=2, quiet=True)
    >>> result.summary["epsilon_spent"] <= 3, [row["round"] for row in result.history]
    (True, [0, 1, 2])
    """
    given, objects = arguments.gather(file, settings)
    return train(parse_settings(given), objects.among(given), on_round=on_round, quiet=quiet)


def resume(
    folder: PathLike, *, on_round: OnRound | None = None, quiet: bool = False, **settings: Any
) -> RunResult:
    """Continue the run in `folder` within what is left of its budget, or reopen one that ended.

    A folder holds only the names of objects, so pass those again. Other settings may change only
    if they say where things are, such as `data_dir` and `engine`. The rest is as in `run`.
    """
    from flower_ota.flower.runner import resumed_settings

    given, objects = arguments.gather(None, settings)
    if "out" in given:
        raise InputError("a run goes on in its own folder. Leave out `out`.")
    stored = resumed_settings(arguments.path("the run's folder", folder), given)
    return train(stored, objects.among(given), resume=True, on_round=on_round, quiet=quiet)


def train(
    settings: Settings,
    own: Own | None = None,
    *,
    resume: bool = False,
    on_round: OnRound | None = None,
    quiet: bool = False,
    between_rounds: Callable[[], None] = lambda: None,
) -> RunResult:
    """Start or continue a run whose settings are checked. `between_rounds` may interrupt it."""
    if on_round is not None and not callable(on_round):
        raise InputError(f"on_round has to be a function of one line, not {on_round!r:.80}.")
    lines = []
    with contained() as caller, progress("Round", quiet) as update:
        from flower_ota.flower.runner import execute

        def follow(line: Mapping[str, Any]) -> None:
            nonlocal on_round
            lines.append(json.loads(to_json(dict(line))))
            update(line["round"], settings.rounds)
            if on_round is not None:
                try:
                    with caller.turn():
                        on_round({**line, "metrics": dict(line["metrics"])})
                except StopIteration:
                    on_round = None  # another engine may have done more rounds by now
                    raise
            between_rounds()

        ended = execute(settings, own=own, resume=resume, on_round=follow)
        model = ended.workload.ready_model(ended.arrays)
    whole = read_metrics(settings.out) if resume and settings.out else lines
    return RunResult(ended.summary, whole, model, settings)
