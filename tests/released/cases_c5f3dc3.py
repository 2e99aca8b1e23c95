"""The cases of the third release, version 0.2.0: its new defaults, and what it added.

A case holds as few new features as it can, so that a corrected result moves few of them.
"""

from functools import partial
from pathlib import Path

from tests.released import api, commands, library, storing, traces
from tests.released.commands import PARTS
from tests.released.release import Release, command_lines

TABLES = "tests.released.tables"
SMALL = "--devices 3 --blocks 6 --seed 1"
IMAGES = "--task mnist --data-dir images --devices 3 --seed 1"
OWN = f"--task {PARTS}:task"
BATCHES = "--neighbours add-remove --batch-fraction 0.3"
PLD = f"{BATCHES} --accountant pld"
DEVICE = "--unit device --epsilon 50 --local-learning-rate 0.05"
WEAK = "--fading rayleigh --cell-radius 200 --snr-db=-10"
FIXED_G = "--gradient-bound 0.5"

FINISHED_RUN = f"{SMALL} {PLD} --inversion partial"
_STOPPED = "--devices 3 --blocks 8 --seed 2"
STOPPED_RUNS = {
    "defaults": f"{_STOPPED} --snr-db 0",
    "weak": f"{_STOPPED} {WEAK} --inversion partial --power-limit run",
    "masks": f"{_STOPPED} --antennas 2 --masks auto",
    "pld": f"{_STOPPED} {PLD}",
    "orders": f"{_STOPPED} {BATCHES} --epsilon 1,3,8",
    "training": f"{_STOPPED} --training-symbols 20 --snr-db 0",
    "moving": f"{_STOPPED} --speed-kmh 30",
    "subcarriers": f"{_STOPPED} --subcarriers 4",
    "subcarriers-pilot": f"{_STOPPED} --subcarriers 4 --gradient-bound pilot",
    "preset": f"{_STOPPED} {OWN} --preset accurate",
    "averaging": f"{_STOPPED} --preset accurate",
    "device": f"{_STOPPED} {OWN} {DEVICE}",
    "uplink": f"{_STOPPED} --uplink {PARTS}:saturating",
}
# These store the path of a file, which their user gives again after moving the folder.
MOVED_RUNS = {
    "trace": (_STOPPED, "--trace trace.csv"),
    "sharing": (f"{_STOPPED} --budget-share 0.5", "--ledger stopped-sharing.json"),
}
SHARING = {
    "shared": SMALL,
    "shared-orders": f"{SMALL} {BATCHES} --epsilon 1,3,8",
    "shared-training": f"{SMALL} --training-symbols 20",
    "shared-device": f"{SMALL} --blocks 2 {OWN} {DEVICE}",
    "shared-listed-device": f"{SMALL} --blocks 2 --task {PARTS}:listed_task {DEVICE}",
}
SWEEPS = {
    "sweep": f"{SMALL} --trials 2 --vary snr-db=-10,10 --vary inversion=full,partial",
    "own-sweep": f"{SMALL} --blocks 3 --trials 1 --vary epsilon=1,2,4,8 --preset accurate"
    " --task tests.released.swept:task",
}
OWN_APP = {"client": "gradient_reply", "preset": "accurate", "out": "stopped-app", "resume": True}

_RUNS = [
    # gradient-bound = auto, which became the default
    "",
    "--snr-db=-10 --blocks 12",
    "--snr-db 0 --access oma --blocks 12",
    "--snr-db 0 --power static",
    "--snr-db 0 --power full",
    "--snr-db 0 --sigma 20",
    "--snr-db 0 --csi-error 0.2",
    "--snr-db 0 --epsilon 1,3,8",
    "--snr-db 0 --antennas 2",
    "--snr-db 0 --keep-fraction 0.4",
    "--snr-db 0 --trace trace.csv",
    "--snr-db 0 --fading rayleigh --truncation auto",
    f"--snr-db=-10 --fading {PARTS}:Adapting",
    f"--snr-db 0 --power {PARTS}:reads_everything",
    f"--antennas 3 --beamformer {PARTS}:summed",
    f"--snr-db=-10 {OWN}",
    "--power artificial-noise",
    "--access digital",
    "--access digital --snr-db 0",
    "--subcarriers 4",
    "--model-blocks 2",
    f"--subcarriers 4 {FIXED_G}",
    # weak devices
    f"{WEAK} --inversion partial",
    f"{WEAK} --inversion phase",
    f"{WEAK} --power-limit run",
    f"{WEAK} --power-limit run --access oma {FIXED_G}",
    f"{WEAK} --inversion partial --antennas 2",
    "--fraction-train 0.4 --min-train-nodes 1 --sampling least-spent --snr-db 0",
    # masks and stronger observers
    "--antennas 2 --masks auto",
    "--antennas 2 --masks 10",
    "--sigma 20 --colluders 1",
    "--antennas 2 --masks auto --colluders 1 --devices 5",
    "--antennas 2 --masks auto --colluders 5 --devices 20 --blocks 2",
    "--eavesdropper-antennas 2",
    "--eavesdropper-antennas 1 --eavesdropper-db 10 --antennas 2 --masks auto",
    "--eavesdropper-antennas 1 --trace trace.csv",
    f"--eavesdropper-antennas 1 --fading {PARTS}:Adapting",
    "--antennas 2 --sigma 20 --gradient-bound pilot",
    # imperfect radios
    "--training-symbols 20 --snr-db 0",
    "--training-symbols 20 --snr-db 0 --access oma --power-limit run",
    "--phase-error-deg 30",
    "--phase-error-deg 30 --antennas 2",
    "--speed-kmh 30 --snr-db 0",
    "--speed-kmh 3 --carrier-ghz 28 --fading rayleigh --snr-db 0",
    f"--uplink {PARTS}:saturating",
    # accounting
    PLD,
    f"{PLD} --access oma",
    f"{PLD} --centring 0.1 {OWN}",
    f"{BATCHES} --epsilon 1,3,8",
    # tuning
    "--averaging 0.5 --blocks 12",
    "--clip auto",
    "--preset accurate --blocks 12",
    f"--preset accurate {DEVICE} --blocks 3",
    f"--clip auto --initial-clip 0.1 {OWN}",
    f"--optimizer adam --learning-rate auto {OWN}",
    f"--preset accurate --epsilon 50 --blocks 10 {OWN}",
    f"--preset accurate --epsilon 50 --blocks 10 --task {TABLES}:regression",
    f"--preset accurate {DEVICE} --blocks 4 {OWN}",
    # forms of data
    *(
        f"--blocks 2 --task {TABLES}:{name}"
        for name in ("pair", "frame", "frame_for_each_device", "dicts")
    ),
    f"--blocks 2 --task {TABLES}:gap_in_training_rows",
    f"--blocks 2 --task {TABLES}:failing_test_rows",
]
_IMAGE_RUNS = [
    "--rounds 3",
    "--rounds 2 --access oma --model cnn",
    "--preset accurate --model mlp --rounds 60 --neighbours add-remove",
    "--preset accurate --rounds 3 --unit device --epsilon 50",
]
_PLANS = ["--snr-db 0", f"{WEAK} --inversion partial {FIXED_G}", f"{PLD} --task mnist"]
_SWEEPS = ["--trials 3 --vary snr-db=-10,10 --vary power-limit=block,run"]
_AUDITS = ["--snr-db 0", "--antennas 2 --masks auto --blocks 2"]
_MESSAGE_API = {
    "defaults": {"client": "gradient_reply", "snr_db": 0},
    "preset": {"client": "make_client_app", "preset": "accurate"},
    "preset, device": {"client": "weights", "unit": "device", "epsilon": 50, "preset": "accurate"},
    "masks": {"client": "make_client_app", "antennas": 2, "masks": "auto"},
    "pld": {
        "client": "gradient_reply",
        "neighbours": "add-remove",
        "batch_fraction": 0.5,
        "accountant": "pld",
    },
}
_FUNCTIONS = ("run", "resume", "sweep", "plan", "audit", "report", "Centre")

_CASES = {
    "exports": library.exports,
    "signatures": partial(library.signatures, *_FUNCTIONS),
    "flags": commands.flags,
    "defaults": partial(commands.resolved_settings, "--blocks 1"),
    "run, every key": partial(commands.run_in_full, "--devices 2 --blocks 2 --seed 1"),
    "run, every key, preset": partial(
        commands.run_in_full, f"{SMALL} --blocks 2 {OWN} --preset accurate"
    ),
    "run, every key, trace": partial(commands.run_in_full, f"{SMALL} --blocks 1 --trace trace.csv"),
    "run with the defaults": partial(commands.run, "--seed 0"),
    "run for a number of rounds": partial(commands.run, "--devices 3 --seed 1 --rounds 2"),
    **command_lines("run", commands.run, SMALL, _RUNS),
    **command_lines("run images", commands.run, IMAGES, _IMAGE_RUNS),
    **{f"trace {name}": partial(traces.run, name) for name in traces.STATED_FILES},
    **command_lines("plan", commands.plan, f"{SMALL} --trials 20", _PLANS),
    **command_lines("sweep", commands.sweep, f"{SMALL} --out out", _SWEEPS),
    **command_lines("audit", commands.audit, f"{SMALL} --delta 0.01 --trials 1000", _AUDITS),
    **{f"FedOTA {name}": partial(library.message_api, **k) for name, k in _MESSAGE_API.items()},
    "legacy.FedOTA preset": partial(library.legacy_api, "sample", preset="accurate"),
    "flower_ota.run": api.run,
    "flower_ota.run, an array as the trace": partial(api.run_on, trace=api.GAINS, snr_db=0),
    "flower_ota.run, stopped by on_round": partial(api.run_on, on_round=api.stop_in_round_2),
    "flower_ota.plan": api.plan,
    "stored: flower_ota.run": partial(api.run_file, "settings.toml"),
    "stored: flower_ota.resume": partial(api.resume, "stopped-weak"),
    "stored: flower_ota.report": partial(api.report, "finished-run"),
    "stored: report": partial(commands.report, "stopped-pld stopped-device"),
    **{
        f"stored: resume stopped-{name}": partial(commands.resume, f"stopped-{name}")
        for name in STOPPED_RUNS
    },
    **{
        f"stored: resume stopped-{name}": partial(commands.resume, f"stopped-{name}", file)
        for name, (_, file) in MOVED_RUNS.items()
    },
    "stored: resume a finished run": partial(commands.resume, "finished-run"),
    "stored: resume an app": partial(library.message_api, **OWN_APP),
    "stored: repeat a run": partial(commands.run, "finished-run/settings.toml"),
    **{
        f"stored: ledger {name}": partial(commands.use_up, f"{flags} --ledger {name}.json")
        for name, flags in SHARING.items()
    },
    **{
        f"stored: {state}-{name}": partial(commands.sweep, f"{flags} --out {state}-{name}")
        for name, flags in SWEEPS.items()
        for state in ("finished", "stopped")
    },
    "stored: sweep on an array": partial(api.stored_sweep, "array-sweep", trace=api.GAINS),
    "stored: sweep of a lambda, Python 3.11": partial(
        api.stored_sweep, "lambda-sweep", power=lambda outlook: outlook.remaining / 2
    ),
}

_SETTINGS = """\
# Written by a user.
devices = 3
rounds = 6
snr-db = -5
inversion = "partial"
power-limit = "run"
phase_error_deg = 10
averaging = 0.5
seed = 4
"""


def _store():
    """Leave the files that a user of the release would have."""
    Path("settings.toml").write_text(_SETTINGS)
    commands.printed(f"run {FINISHED_RUN} --out finished-run")
    for name, flags in SHARING.items():
        commands.printed(f"run {flags} --ledger {name}.json --budget-share 0.3")
    for name, flags in STOPPED_RUNS.items():
        storing.stopped_run(flags, f"stopped-{name}")
    for name, (flags, file) in MOVED_RUNS.items():
        storing.stopped_run(f"{flags} {file}", f"stopped-{name}")
        storing.as_if_made_elsewhere(f"stopped-{name}")
    storing.stopped_app(**OWN_APP)
    for name, flags in SWEEPS.items():
        storing.sweeps(flags, name, unfinished_points=(2, 3))
    for name, case in _CASES.items():
        if name.startswith("stored: sweep"):
            case()
            storing.drop_plots(case.args[0])


RELEASE = Release("c5f3dc3", _CASES, _store)
