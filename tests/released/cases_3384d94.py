"""The cases of the second release: what it added to the first."""

from functools import partial
from pathlib import Path

from tests.released import api, commands, library, storing, traces, upgrading
from tests.released.commands import PARTS
from tests.released.release import Release, command_lines

SMALL = "--devices 3 --blocks 6 --seed 1"
IMAGES = "--task mnist --data-dir images --devices 3 --seed 1"
BATCHES = "--neighbours add-remove --batch-fraction 0.3"
DEVICE = "--unit device --epsilon 50 --local-learning-rate 0.05 --blocks 3"
# Ridge has 10 entries, and a pilot is one more.
EVEN, ODD = "--gradient-bound clip", "--gradient-bound pilot"

FINISHED_RUN = f"{SMALL} {BATCHES} --antennas 2 --subcarriers 2 --budget-share 0.5"
STOPPED_RUNS = {
    "radio": "--devices 3 --blocks 16 --seed 2 --antennas 2 --subcarriers 2 --model-blocks 2"
    " --keep-fraction 0.6 --rho 0.7 --fraction-train 0.7 --sampling least-spent",
    "batches": f"--devices 3 --blocks 6 --seed 2 --task {PARTS}:task {BATCHES} --centring 0.1"
    " --optimizer adam --schedule decay",
    "auto-clip": f"--devices 3 --seed 2 {DEVICE} --blocks 6 --clip auto",
}
SHARING = f"{SMALL} --epsilon 3 {BATCHES} --ledger shared.json"
SWEEPS = {
    "sweep": f"{SMALL} --trials 2 --vary antennas=1,2 --vary subcarriers=1,2",
    "own-sweep": f"{SMALL} --blocks 3 --trials 2 --vary snr-db=-20,-10,0,10"
    " --task tests.released.swept:task",
}
OWN_APP = {
    "client": "centred",
    "neighbours": "add-remove",
    "batch_fraction": 0.5,
    "centring": 0.1,
    "out": "stopped-app",
    "resume": True,
}

_RUNS = [
    "--antennas 4",
    "--antennas 4 --snr-db=-10",
    "--antennas 4 --access oma",
    "--antennas 4 --observer combiner",
    "--antennas 2 --power static --csi-error 0.2 --epsilon 1,3,8",
    "--antennas 2 --power full --fading rayleigh",
    "--antennas 2 --predictor oracle --rho 0.8 --snr-db=-5",
    f"--antennas 3 --beamformer {PARTS}:summed",
    f"--antennas 2 --uplink {PARTS}:saturating",
    "--antennas 2 --fading rayleigh --truncation 0.8 --snr-db 0",
    "--antennas 2 --cell-radius 300 --truncation auto --snr-db=-10",
    "--subcarriers 4",
    "--subcarriers 3 --delay-profile 2,1 --snr-db 0 --access oma",
    "--subcarriers 2 --fading rayleigh --truncation auto --snr-db=-10",
    "--subcarriers 2 --sigma 20",
    "--model-blocks 2 --rho 0.5",
    "--keep-fraction 0.4",
    "--antennas 2 --subcarriers 2 --model-blocks 2 --keep-fraction 0.8 --snr-db 0",
    f"--antennas 2 --subcarriers 2 --fading {PARTS}:OneRay",
    f"--fading {PARTS}:Adapting --snr-db=-10",
    "--neighbours add-remove",
    "--neighbours add-remove --access oma --sigma 20",
    "--accountant renyi",
    BATCHES,
    f"{BATCHES} --access oma",
    f"{BATCHES} --power static --fraction-train 0.7",
    f"{BATCHES} --antennas 2 --snr-db=-5",
    f"{BATCHES} --task {PARTS}:task",
    f"--centring 0.1 --task {PARTS}:task",
    f"{DEVICE} --clip auto",
    f"{DEVICE} --clip auto --initial-clip 0.1 --neighbours add-remove --task {PARTS}:task",
    "--fraction-train 0.4 --min-train-nodes 1 --sampling least-spent",
    "--schedule decay",
    "--preset accurate",
]
_NAMED_RUNS = {
    "digital, one slice": "--access digital",
    "digital, one slice, low SNR": "--access digital --snr-db 0",
    "an epsilon each, mini-batches": f"{BATCHES} --epsilon 1,3,8",
    "sigma, antennas, even length": f"--antennas 2 --sigma 20 {EVEN}",
    "sigma, antennas, even length, oma": f"--antennas 2 --sigma 20 {EVEN} --access oma",
    "artificial noise, antennas, even length": f"--antennas 2 --power artificial-noise {EVEN}",
    "sigma, antennas, odd length": f"--antennas 2 --sigma 20 {ODD}",
}
_IMAGE_RUNS = [
    "--preset accurate --model linear --blocks 60",
    "--preset accurate --model mlp --blocks 60 --neighbours add-remove",
    "--preset accurate --model scattering --blocks 10",
]
_PLANS = ["--antennas 2 --subcarriers 2 --snr-db 0", f"{BATCHES} --task mnist --centring 0.1"]
_SWEEPS = ["--trials 2 --neighbours add-remove --vary batch-fraction=0.2,1 --vary antennas=1,2"]
_AUDITS = ["--antennas 2 --subcarriers 2", "--neighbours add-remove"]
_MESSAGE_API = {
    "antennas, subcarriers": {"client": "make_client_app", "antennas": 2, "subcarriers": 2},
    "mini-batches": {"client": "gradient_reply", "neighbours": "add-remove", "batch_fraction": 0.5},
    "centring": {"client": "centred", "centring": 0.1},
    "clip = auto": {"client": "weights", "unit": "device", "epsilon": 50, "clip": "auto"},
}
_NEW_NAMES = ("run", "resume", "sweep", "plan", "audit", "report", "Centre")

_edited_lines = partial(command_lines, edit=upgrading.flags)

_CASES = {
    "exports": library.exports,
    "signatures": partial(library.signatures, *_NEW_NAMES),
    "flags": commands.flags,
    "errors": api.errors,
    "Centre": api.centre,
    "run, every key": partial(
        commands.run_in_full, upgrading.flags("--devices 2 --blocks 2 --seed 1")
    ),
    "run, every key, mini-batches": partial(
        commands.run_in_full, upgrading.flags(f"{FINISHED_RUN} --blocks 1")
    ),
    **_edited_lines("run", commands.run, SMALL, _RUNS),
    **{
        f"run: {name}": partial(commands.run, upgrading.flags(f"{SMALL} {x}"))
        for name, x in _NAMED_RUNS.items()
    },
    **_edited_lines("run images", commands.run, IMAGES, _IMAGE_RUNS),
    **{f"trace {name}": partial(traces.run, name, upgrading.flags("")) for name in traces.FILES},
    **_edited_lines("plan", commands.plan, f"{SMALL} --trials 20", _PLANS),
    **_edited_lines("sweep", commands.sweep, f"{SMALL} --out out", _SWEEPS),
    **_edited_lines("audit", commands.audit, f"{SMALL} --delta 0.01 --trials 1000", _AUDITS),
    **{
        f"FedOTA {name}": partial(library.message_api, **upgrading.keywords(**k))
        for name, k in _MESSAGE_API.items()
    },
    "legacy.FedOTA mini-batches": partial(
        library.legacy_api,
        "sample",
        **upgrading.keywords(neighbours="add-remove", batch_fraction=0.5, antennas=2),
    ),
    "flower_ota.run": partial(api.run, **upgrading.keywords()),
    "flower_ota.sweep": partial(api.sweep, **upgrading.keywords()),
    "flower_ota.plan": partial(api.plan, **upgrading.keywords()),
    "flower_ota.audit": api.audit,
    "stored: flower_ota.run": partial(api.run_file, "settings.toml", **upgrading.keywords()),
    "stored: flower_ota.resume": partial(api.resume, "stopped-radio"),
    "stored: flower_ota.report": partial(api.report, "finished-run"),
    **{
        f"stored: resume stopped-{name}": partial(commands.resume, f"stopped-{name}")
        for name in STOPPED_RUNS
    },
    "stored: resume a finished run": partial(commands.resume, "finished-run"),
    "stored: resume an app": partial(library.message_api, **OWN_APP),
    "stored: repeat a run": partial(commands.run, "finished-run/settings.toml"),
    "stored: shared Rényi ledger": partial(commands.use_up, upgrading.flags(SHARING)),
    **{
        f"stored: {state}-{name}": partial(commands.sweep, f"{flags} --out {state}-{name}")
        for name, flags in SWEEPS.items()
        for state in ("finished", "stopped")
    },
}

_SETTINGS = """\
# Written by a user.
devices = 3
blocks = 6
antennas = 2
subcarriers = 2
delay_profile = [4, 1]
neighbours = "add-remove"
batch-fraction = 0.5
schedule = "decay"
seed = 4
"""


def _store():
    """Leave the files that a user of the release would have."""
    Path("settings.toml").write_text(_SETTINGS)
    commands.printed(f"run {FINISHED_RUN} --out finished-run")
    commands.printed(f"run {SHARING} --budget-share 0.3")
    for name, flags in STOPPED_RUNS.items():
        storing.stopped_run(flags, f"stopped-{name}")
    storing.stopped_app(**OWN_APP)
    for name, flags in SWEEPS.items():
        storing.sweeps(flags, name, unfinished_points=(2, 3))


RELEASE = Release("3384d94", _CASES, _store)
