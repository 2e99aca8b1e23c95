"""`sweep`."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from flower_ota.api import arguments
from flower_ota.api.arguments import PathLike
from flower_ota.api.display import Facts, Shown, listed
from flower_ota.api.progress import progress
from flower_ota.api.surroundings import contained
from flower_ota.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from flower_ota.studies.sweep.grid import Vary

_SHOWN_ROWS = 40
_COSTS = ("epsilon_spent", "energy", "sent_energy", "channel_uses", "privacy_was_free")


@dataclass(frozen=True, repr=False, eq=False)
class SweepResult(Shown):
    """The table of a sweep.

    Attributes
    ----------
    summary
        What `sweep --json` prints.
    varied
        The varied settings other than `access` and `power`. The first is the rows' `x`.
    """

    summary: dict[str, Any]
    varied: list[str]

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The rows of sweep.csv: each point's and metric's `mean`, from `low` to `high`."""
        return self.summary["rows"]

    def plot(self, *metrics: str) -> "Figure":
        """Draw these metrics against x, or else all. `test_accuracy` is one minus `test_error`."""
        from flower_ota.studies.plots import styled
        from flower_ota.studies.table import COLUMNS, Row

        x, *extra = self.varied or [""]
        rows = [
            Row(**{key: row[key] for key in COLUMNS}, extra=tuple(row[key] for key in extra))
            for row in self.rows
        ]
        present = list(dict.fromkeys(row.metric for row in rows))
        rows += [
            replace(
                row, metric="test_accuracy", mean=1 - row.mean, low=1 - row.high, high=1 - row.low
            )
            for row in rows
            if row.metric == "test_error" and "test_accuracy" not in present
        ]
        for name in metrics:
            if not any(row.metric == name for row in rows):
                raise InputError(f"there is no metric {name!r}. Choose from {', '.join(present)}.")
        chosen = [row for name in metrics or present for row in rows if row.metric == name]
        return styled(chosen, x, extra_columns=extra)

    def excerpt(self) -> list[dict[str, str]]:
        """Return the first rows on the model's quality as text, less the columns in `caption`."""
        rows, headings, _ = self._layout()
        spread = self.summary["trials"] > 1
        return [
            {heading: str(row[key]) for key, heading in headings.items()}
            | {"mean": f"{row['mean']:.3g}"}
            | {"95% interval": f"{row['low']:.3g} to {row['high']:.3g}" if spread else "none"}
            for row in rows[:_SHOWN_ROWS]
        ]

    @property
    def caption(self) -> str:
        """What all the rows of the excerpt share, and how many it leaves out."""
        rows, _, shared = self._layout()
        text = ", ".join(f"{heading} = {rows[0][key]}" for key, heading in shared.items())
        if len(rows) > _SHOWN_ROWS:
            text += f"\nThe first {_SHOWN_ROWS} of {len(rows):,} rows."
        return text

    def facts(self) -> Facts:
        """Yield labelled lines for a person to read."""
        found = self.summary
        trials = f"{found['points'] * found['trials']:,} in all"
        if found["reused_trials"]:
            trials += f", {found['reused_trials']:,} of them from before"
        yield "Trials", trials
        if found["files"]:
            yield "Saved in", f"{found['files'][0]}, .png and .pdf"
        yield "Note", found["note"]
        warnings = (found["warning"] or "").splitlines()
        yield from listed("Warning", (text for text in warnings if text not in found["note"]))

    def _layout(self) -> tuple[list[dict[str, Any]], dict[str, str], dict[str, str]]:
        """Return the rows on quality, the headings of the columns that vary, and the others."""
        rows = [row for row in self.rows if row["metric"] not in _COSTS] or self.rows
        headings = dict(zip(["x", *self.varied[1:]], self.varied, strict=False))
        headings |= {key: key for key in ("access", "power", "metric")}
        shared = {k: name for k, name in headings.items() if len({row[k] for row in rows}) == 1}
        return rows, {key: name for key, name in headings.items() if key not in shared}, shared


def sweep(
    file: PathLike | None = None,
    *,
    vary: "Vary | None" = None,
    trials: int = 100,
    out: PathLike | None = None,
    workers: int | None = None,
    ray_address: str | None = None,
    quiet: bool = False,
    **settings: Any,
) -> SweepResult:
    """Vary settings over a grid, on common channel draws.

    Parameters
    ----------
    vary
        Maps each setting to its values: a list, which may hold objects, or a text such as
        "0..40:5". The grid has every combination.
    trials
        Runs at each point, with the seeds `seed` (or 0) and up.
    out
        A folder for the trials, the table and the plots. The same call goes on where it stopped.
    workers
        How many processes run trials, each on one core. Default: this process alone, or with
        `ray_address` all the cluster's cores.
    ray_address
        An existing Ray cluster, as `host:port`, `ray://host:port` or `auto`.
    file, quiet, **settings
        As in `run`. Those that only a run has, such as `engine`, are ignored.

    Examples
    --------
    >>> study = sweep(vary={"epsilon": [1, 5]}, trials=10, quiet=True)
    >>> [row["x"] for row in study.rows if row["metric"] == "optimality_gap"]
    [1, 5]
    """
    from flower_ota.studies.sweep import run as study
    from flower_ota.studies.sweep.grid import make_grid
    from flower_ota.studies.sweep.parallel import executor

    folder = None if out is None else arguments.path("out", out)
    given, objects = arguments.gather(file, settings)
    trials, varied = arguments.whole("trials", trials), () if vary is None else vary
    with (
        contained(),
        executor(**arguments.wholes(workers=workers), address=ray_address) as execute,
        progress("Trial", quiet) as update,
    ):
        grid = make_grid(given, varied, trials, objects)
        return SweepResult(study.sweep(grid, folder, update, execute), grid.columns)
