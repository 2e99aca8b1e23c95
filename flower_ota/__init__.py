"""Differentially private federated learning over a simulated analog uplink, for Flower.

The names here and in `flower_ota.legacy` are the public interface. Other modules may change.
"""

from typing import TYPE_CHECKING

from flower_ota._lazy import exports

if TYPE_CHECKING:
    from flower_ota import legacy
    from flower_ota.api.audits import AuditResult, audit
    from flower_ota.api.plans import PlanResult, plan
    from flower_ota.api.reports import Report, report
    from flower_ota.api.runs import RunResult, resume, run
    from flower_ota.api.sweeps import SweepResult, sweep
    from flower_ota.channels.channel import Public
    from flower_ota.device.centre import Centre
    from flower_ota.device.clipping import clipped_gradient_sum
    from flower_ota.errors import InputError, RunError
    from flower_ota.flower.client import gradient_reply, make_client_app
    from flower_ota.flower.engines.in_process import run_in_process
    from flower_ota.flower.strategy import FedOTA
    from flower_ota.power.offline import plan_offline
    from flower_ota.power.policies import Outlook
    from flower_ota.privacy.accountants import privacy_budget
    from flower_ota.radio.scheme import Reception, RoundInfo, Scheme, Transceiver
    from flower_ota.randomness import Randomness
    from flower_ota.tasks.task import Task

# Also in pyproject.toml, where Flower needs it. An app's bundle has no installed metadata to ask.
__version__ = "0.3.0"

__all__ = [
    "AuditResult",
    "Centre",
    "FedOTA",
    "InputError",
    "Outlook",
    "PlanResult",
    "Public",
    "Randomness",
    "Reception",
    "Report",
    "RoundInfo",
    "RunError",
    "RunResult",
    "Scheme",
    "SweepResult",
    "Task",
    "Transceiver",
    "audit",
    "clipped_gradient_sum",
    "gradient_reply",
    "legacy",
    "make_client_app",
    "plan",
    "plan_offline",
    "privacy_budget",
    "report",
    "resume",
    "run",
    "run_in_process",
    "sweep",
]

__getattr__ = exports(
    __name__,
    {
        **dict.fromkeys(["audit", "AuditResult"], "api.audits"),
        **dict.fromkeys(["plan", "PlanResult"], "api.plans"),
        **dict.fromkeys(["report", "Report"], "api.reports"),
        **dict.fromkeys(["run", "resume", "RunResult"], "api.runs"),
        **dict.fromkeys(["sweep", "SweepResult"], "api.sweeps"),
        **dict.fromkeys(["Reception", "RoundInfo", "Scheme", "Transceiver"], "radio.scheme"),
        "Outlook": "power.policies",
        "Public": "channels.channel",
        "Randomness": "randomness",
        "Centre": "device.centre",
        "FedOTA": "flower.strategy",
        "InputError": "errors",
        "RunError": "errors",
        "Task": "tasks.task",
        "clipped_gradient_sum": "device.clipping",
        "gradient_reply": "flower.client",
        "legacy": "legacy",
        "make_client_app": "flower.client",
        "plan_offline": "power.offline",
        "privacy_budget": "privacy.accountants",
        "run_in_process": "flower.engines.in_process",
    },
)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
