"""Start or resume a run on the engine that its settings name."""

import logging
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from flower_ota import plugins
from flower_ota.errors import InputError, RunError, command
from flower_ota.federation.arrays import Arrays
from flower_ota.federation.options import Options
from flower_ota.federation.record import Record, check_unchanged
from flower_ota.settings import Settings, flag, parse_settings, read_settings
from flower_ota.settings.parsing import overridden
from flower_ota.settings.run_config import to_run_config
from flower_ota.storage import disk, folder

if TYPE_CHECKING:
    from flower_ota.simulation.training import OnRound, Trained
    from flower_ota.tasks.catalog import Workload


@dataclass(frozen=True)
class Finished:
    """A run that has ended: its summary, its model's arrays, and the task that they belong to."""

    summary: dict[str, Any]
    arrays: Arrays
    workload: "Workload"


def resumed_settings(path: Path, changes: Mapping[str, Any]) -> Settings:
    """Return the settings of the run in `path`, with `changes` if they are allowed."""
    if not (path / folder.SETTINGS).is_file():
        start = command("run", "--out", path)
        raise InputError(f"{path} holds no run to resume. Start one with `{start}`.")
    given = read_settings(path / folder.SETTINGS)
    if "task" not in given:
        raise InputError(
            f"the run in {path} was started by an app of your own. Start that app again with "
            "FedOTA(..., resume=True)."
        )
    settings = parse_settings(overridden(given, {**changes, "out": path}))
    if checkpoint := folder.read_checkpoint(path):
        check_unchanged(settings, checkpoint)
    return settings


def run(settings: Settings, **options: Any) -> dict[str, Any]:
    """Train as `execute` does, and return only the summary."""
    return execute(settings, **options).summary


def execute(
    settings: Settings,
    *,
    own: Mapping[str, Any] | None = None,
    workload: "Workload | None" = None,
    resume: bool = False,
    on_round: "OnRound" = lambda line: None,
    learning_curve: bool = True,
) -> Finished:
    """Train. `on_round` gets each round's metrics once they are stored.

    `own` holds the user's objects by setting, and `workload` the task if it is loaded already.
    """
    parts = dict(own or {})
    if settings.out and not resume:
        folder.check_unused(settings.out)
    if settings.engine != "in-process":
        _check_importable(settings, parts)
    # These take seconds to import, and `resumed_settings` does not need them.
    from flower_ota.simulation import training
    from flower_ota.tasks.catalog import load_task

    task = parts.pop("task", None)
    options = training.options_of(settings, resume, on_round, **parts)
    loaded = workload or load_task(settings, task)
    loaded.check(settings)
    if settings.engine != "in-process":
        Record(settings, options.new_ledger(), resume=resume).close()
        return Finished(*_launch(settings, resume, on_round, loaded), loaded)
    # A time limit of the user's own applies to each device, which then has to run by itself.
    timed = settings.round_timeout != Settings.model_fields["round_timeout"].default
    train = _by_messages if timed else training.train
    try:
        return Finished(*train(settings, options, loaded, learning_curve=learning_curve), loaded)
    finally:
        loaded.initial_model(0)  # a model_fn may return the user's one module: reset its weights


def _by_messages(
    settings: Settings, options: Options, workload: "Workload", *, learning_curve: bool
) -> "Trained":
    from flwr.clientapp import ClientApp

    from flower_ota.flower import apps, server
    from flower_ota.flower.engines.in_process import InProcessGrid

    client_app = ClientApp()
    client_app.train()(lambda message, context: apps.answer(message, context, settings, workload))
    with InProcessGrid(client_app, settings.devices) as grid:
        return server.train(grid, settings, options, workload, learning_curve=learning_curve)


def _check_importable(settings: Settings, own: Mapping[str, Any]) -> None:
    for name in own:
        if str(getattr(settings, name)).startswith(f"{plugins.OBJECT}:"):
            fix = "Define it at the top of a module and pass 'module:name'"
            if name == "trace":
                fix = "Save it as .npy and pass the path"
            raise InputError(
                f"{flag(name)}: the {settings.engine} engine runs in other processes, which cannot "
                f"import this object. {fix}, or use engine='in-process'."
            )


def _launch(
    settings: Settings, resume: bool, on_round: "OnRound", workload: "Workload"
) -> "Trained":
    """Run on one of Flower's runtimes, and follow it through the run's folder."""
    from flower_ota.flower.engines.launch import launch
    from flower_ota.simulation import training

    with tempfile.TemporaryDirectory(prefix="flower-ota-") as scratch:
        out = settings.out or Path(scratch)
        seen = -1

        def follow() -> None:
            nonlocal seen
            for line in folder.read_metrics(out):
                if line["round"] > seen:
                    seen = line["round"]
                    on_round(line)

        stored = settings.model_copy(update={"out": out})
        with disk.writing(out):
            out.mkdir(parents=True, exist_ok=True)
        try:
            launch(
                settings.engine,
                server_app="flower_ota.flower.apps:launched_server_app",
                client_app="flower_ota.flower.apps:client_app",
                run_config=to_run_config(stored, resume),
                num_nodes=settings.devices,
                on_poll=follow,
            )
        except StopIteration:  # which has ended the runtime, perhaps some rounds later
            training.end_where_it_is(stored, workload)
        with suppress(StopIteration):
            follow()
        summary = folder.read_summary(out)
        if summary is None:
            raise RunError("the run ended without a result. Give --out, and read flower.log there.")
        with np.load(out / folder.MODEL) as stored:
            arrays = dict(stored)
    for warning in (summary["warning"] or "").splitlines():
        logging.getLogger("flwr").warning(warning)
    return {k: value for k, value in summary.items() if k not in ("format", "version")}, arrays
