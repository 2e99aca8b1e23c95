"""The cases of the first release."""

from functools import partial
from pathlib import Path

from tests.released import commands, library, parts, storing, upgrading
from tests.released.commands import PARTS
from tests.released.release import Release, command_lines

SMALL = "--devices 3 --blocks 6 --seed 1"
IMAGES = "--task mnist --data-dir images --devices 3 --blocks 2 --seed 1"
STOPPED_RUN = "--devices 3 --blocks 8 --seed 2 --optimizer adam --rho 0.7 --fraction-train 0.7"
SHARING = f"{SMALL} --epsilon 3 --access oma --ledger shared.json"
SWEEP = "--devices 3 --blocks 6 --trials 3 --vary epsilon=1,5 --vary power=adaptive,static"
OWN_APP = {"client": "make_client_app", "out": "stopped-app", "resume": True}

_RUNS = [
    "",
    "--access oma",
    "--power static",
    "--power static --access oma --accountant paper --delta 0.01",
    "--power full",
    "--power ideal",
    "--power artificial-noise",
    "--power artificial-noise --access oma",
    "--preset paper",
    "--preset paper --access oma",
    "--preset paper-offline",
    "--epsilon inf",
    "--snr-db=-10 --budget-share 0.5",
    "--sigma 20",
    "--sigma 20 --access oma",
    "--csi-error 0.2",
    "--csi-error 0.2 --sigma 20",
    "--csi-error 0.2 --access oma",
    "--fading rayleigh --truncation 0.6 --snr-db 0",
    "--fading rayleigh --truncation auto --snr-db=-10",
    "--fading none --data-seed 3 --largest-share 0.6",
    "--fraction-train 0.5",
    "--fraction-train 0.3 --min-train-nodes 1 --access oma",
    "--epsilon 1,3,8 --snr-db 0,10,20 --kappa 0,5,10 --rho 0,0.5,0.9",
    "--epsilon 1,3,8 --access oma",
    "--distances 50,100,300 --path-loss-exponent 2.5 --reference-distance 80 --snr-db 0",
    "--cell-radius 300 --shadowing-db 4 --snr-db 0",
    "--trace trace.csv --snr-db 0",
    "--trace trace.npy --snr-db 0 --access oma",
    "--predictor mean --rho 0.8 --snr-db=-5",
    "--predictor paper --rho 0.8 --snr-db=-5",
    "--predictor oracle --rho 0.8 --snr-db=-5 --mu-over-l 0.3",
    "--gradient-bound paper --snr-db 0",
    "--gradient-bound clip --snr-db 0",
    "--gradient-bound 0.5 --snr-db 0",
    "--optimizer adam",
    "--learning-rate 0.2 --momentum 0.5 --no-noise-aware --clip 2 --train-loss",
    "--regularization 0.1 --regularizer-at device --radius 1",
    "--unit device --local-epochs 1 --local-learning-rate 0.05 --epsilon 50 --blocks 2",
    f"--power {PARTS}:last_half",
    f"--power {PARTS}:reads_everything --fraction-train 0.7",
    f"--power {PARTS}:reads_everything --access oma",
    f"--fading {PARTS}:Nakagami --snr-db 0",
    f"--uplink {PARTS}:saturating",
    f"--uplink {PARTS}:saturating --access oma",
    f"--task {PARTS}:task",
    f"--task {PARTS}:task --partition by-label --access oma",
    f"--task {PARTS}:task --unit device --epsilon 50 --local-epochs 2",
    f"--task {PARTS}:dropout_task",
    f"--task {PARTS}:listed_task",
    f"--task {PARTS}:called_task",
]
_IMAGE_RUNS = [
    "--model linear",
    "--model linear --partition dirichlet --alpha 2 --validation",
    "--model linear --preset paper",
    "--model mlp",
    "--model cnn",
    "--model scattering",
]
_PLANS = [
    "--snr-db 0",
    "--task mnist --access oma --epsilon 1,3,8 --gradient-bound 0.5",
    f"--task {PARTS}:task --samples 120 --parameters 22 --fading {PARTS}:Nakagami",
]
_SWEEPS = [
    "--trials 4 --vary snr-db=-10..10:10 --vary access=noma,oma",
    f"--trials 2 --vary epsilon=2,8 --task {PARTS}:task --blocks 2",
    f"--trials 3 --vary power=static,{PARTS}:last_half --fading {PARTS}:Nakagami"
    f" --uplink {PARTS}:saturating",
]
_AUDITS = ["--access noma", "--access oma --device 1", "--unit device"]
_MESSAGE_API = {
    "make_client_app": {"client": "make_client_app"},
    "gradient_reply, oma": {"client": "gradient_reply", "access": "oma", "epsilon": [2, 4, 8]},
    "parts as objects": {
        "client": "make_client_app",
        "power": parts.last_half,
        "fading": parts.Nakagami(),
        "uplink": parts.saturating,
    },
    "device": {"client": "weights", "unit": "device", "epsilon": 50, "clip": 0.1},
    "device, frozen, metrics": {
        "client": "weights",
        "unit": "device",
        "frozen": ["0.*"],
        "client_metrics": True,
        "fraction_evaluate": 0.0,
    },
}


_edited_lines = partial(command_lines, edit=upgrading.flags)

_CASES = {
    "exports": library.exports,
    "signatures": library.signatures,
    "flags": commands.flags,
    "run, every key": partial(
        commands.run_in_full, upgrading.flags("--devices 2 --blocks 2 --seed 1")
    ),
    "run with the defaults": partial(commands.run, upgrading.flags("--seed 0")),
    **_edited_lines("run", commands.run, SMALL, _RUNS),
    **_edited_lines("run images", commands.run, IMAGES, _IMAGE_RUNS),
    **_edited_lines("plan", commands.plan, f"{SMALL} --trials 20", _PLANS),
    **_edited_lines("sweep", commands.sweep, f"{SMALL} --out out", _SWEEPS),
    **_edited_lines("audit", commands.audit, f"{SMALL} --delta 0.01 --trials 1000", _AUDITS),
    **{
        f"FedOTA {name}": partial(library.message_api, **upgrading.keywords(**k))
        for name, k in _MESSAGE_API.items()
    },
    "legacy.FedOTA gradient_fit": partial(
        library.legacy_api, "sample", **upgrading.keywords(snr_db=10)
    ),
    "legacy.FedOTA device": partial(library.legacy_api, "device", epsilon=50, clip=0.1),
    "apps": lambda: library.built_in_apps(
        **upgrading.keywords(devices=3, blocks=4, seed=1, out=str(Path.cwd() / "out"))
    ),
    "plan_offline": library.plan_offline,
    "plan_offline oma": partial(library.plan_offline, access="oma"),
    "plan_offline static": partial(library.plan_offline, policy="static"),
    "plan_offline full": partial(library.plan_offline, policy="full"),
    "privacy_budget": library.privacy_budget,
    **{
        f"clipped_gradient_sum {kind}": partial(library.clipped_gradient_sum, kind)
        for kind in ("dense", "convolutional", "embedding")
    },
    "stored: resume a stopped run": partial(commands.resume, "stopped-run"),
    "stored: resume a finished run": partial(commands.resume, "finished-run"),
    "stored: resume an app": partial(library.message_api, **OWN_APP),
    "stored: repeat a run": partial(commands.run, "finished-run/settings.toml"),
    "stored: settings file": partial(commands.run, upgrading.flags("settings.toml")),
    "stored: report": partial(commands.report, "finished-run"),
    "stored: shared ledger": partial(commands.use_up, upgrading.flags(SHARING)),
    "stored: a run's ledger": partial(
        commands.use_up, upgrading.flags(f"{SMALL} --ledger finished-run/ledger.json")
    ),
    "stored: finished sweep": partial(commands.sweep, f"{SWEEP} --out finished-sweep"),
    "stored: stopped sweep": partial(commands.sweep, f"{SWEEP} --out stopped-sweep"),
}

_SETTINGS = """\
# Written by a user.
Devices = 3
blocks = 6
snr_db = [0, 10, 20]
access = "OMA"
trace = "trace.csv"
radius = "none"
seed = 4
"""


def _store():
    """Leave the files that a user of the release would have."""
    Path("settings.toml").write_text(_SETTINGS)
    commands.printed(f"run {SMALL} --budget-share 0.5 --out finished-run")
    commands.printed(f"run {SHARING} --budget-share 0.3")
    storing.stopped_run(STOPPED_RUN, "stopped-run")
    storing.stopped_app(**OWN_APP)
    storing.sweeps(SWEEP, "sweep", unfinished_points=(2, 3))


RELEASE = Release("eef1541", _CASES, _store)
