"""Train a task whose devices are all in this process. Flower is not even imported."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import torch

from flower_ota.errors import RunError
from flower_ota.federation import notices
from flower_ota.federation.arrays import Arrays
from flower_ota.federation.metrics import numbers
from flower_ota.federation.options import Options
from flower_ota.federation.replies import Replies
from flower_ota.federation.session import Session
from flower_ota.settings import Settings
from flower_ota.simulation.simulated_devices import SimulatedDevices
from flower_ota.tasks.builtin.ridge import Ridge
from flower_ota.tasks.workload import Workload

OnRound = Callable[[Mapping[str, Any]], None]
Trained = tuple[dict[str, Any], Arrays]
"""A run's summary, and its model's arrays."""


def options_of(
    settings: Settings, resume: bool, on_round: OnRound = lambda line: None, **own: Any
) -> Options:
    """Return a run's options, with the constants that come from the data filled in."""
    settings = Ridge(settings).calibrated() if settings.from_data else settings
    return Options.for_run(settings, own, resume=resume, on_round=on_round)


def with_task(options: Options, workload: Workload) -> Options:
    """Return the options with what the task adds to a run's warnings."""
    return replace(options, task_warnings=workload.warnings, read_by_task=workload.reads)


class Evaluator:
    """The server's own model: where a run starts, and how good it is on the way or at its end."""

    def __init__(self, settings: Settings, workload: Workload, learning_curve: bool) -> None:
        self._workload, self._train_loss = workload, settings.train_loss
        self._model = workload.initial_model(settings.seed)
        self.initial, self.learning_curve = workload.arrays_of(self._model), learning_curve

    def evaluate(self, arrays: Arrays) -> dict[str, Any]:
        """Return the metrics of the model with these arrays."""
        self._model.load_state_dict(
            {name: torch.tensor(array, device="cpu") for name, array in arrays.items()}
        )
        return self._workload.evaluate(self._model, train_loss=self._train_loss)

    def conclude(self, summary: dict[str, Any], arrays: Arrays) -> Trained:
        """Return a run's result, unless every device failed."""
        if summary["failures"] and not summary["received"]:
            raise RunError(" ".join(summary["warning"].splitlines()))
        last = {} if self.learning_curve else {"metrics": self.evaluate(arrays)}
        return summary | last, arrays


def train(
    settings: Settings, options: Options, workload: Workload, *, learning_curve: bool = True
) -> Trained:
    """Do what the Flower apps would do with one node for each device."""
    evaluator, nodes = Evaluator(settings, workload, learning_curve), range(settings.devices)
    options = with_task(options, workload)

    def greet(new: Sequence[int]) -> Replies:
        return devices.greet(new, session.request(greeting=True), session.model)

    def commit() -> None:
        session.commit({}, numbers(evaluator.evaluate(session.model)) if learning_curve else {})

    with closing(
        Session(options, options.new_ledger(), evaluator.initial, settings.rounds)
    ) as session:
        if settings.seed is not None:
            options.caution(notices.SEEDED)
        if not session.done:
            devices = SimulatedDevices(workload, settings)
        if not session.round:
            commit()
        while not session.done:
            session.open_round(lambda: nodes, greet)
            if session.is_open:
                session.stream_round(devices.signals)
                commit()
        summary = session.finish()
    return evaluator.conclude(summary, session.model)


def end_where_it_is(settings: Settings, workload: Workload) -> None:
    """Write the model and the summary of the run in `out`, as of its last whole round."""
    options = with_task(options_of(settings, resume=True), workload)
    initial = workload.arrays_of(workload.initial_model(settings.seed))
    with closing(Session(options, options.new_ledger(), initial, settings.rounds)) as session:
        session.stop_on_request()
        session.finish()
