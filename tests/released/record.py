"""Record the cases that have no record yet, with the released package. Others are left alone.

mkdir ../released && git archive eef1541 flower_ota | tar -x -C ../released
PYTHONPATH=../released:. python -P -c "from tests.released import record; record.main()"
"""

import contextlib
import json
import os
import shutil
import signal
from pathlib import Path
from unittest.mock import patch

import flower_ota
from tests.released import cases, commands, library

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


def main():
    if Path(flower_ota.__file__).parents[1] == Path(__file__).parents[2]:
        raise SystemExit(f"This is the working copy of flower_ota, not the release.\n\n{__doc__}")
    if not cases.STORED.exists():
        with cases.workplace():
            inputs = os.listdir()
            _store()
            shutil.copytree(".", cases.STORED, ignore=shutil.ignore_patterns(*inputs, "*.lock"))
    known = recorded()
    with cases.NUMBERS.open("a", encoding="utf-8") as file:
        for name in cases.CASES:
            if name not in known:
                print(json.dumps([name, cases.outcome(name)], ensure_ascii=False), file=file)


def recorded():
    lines = cases.NUMBERS.read_text("utf-8").splitlines() if cases.NUMBERS.exists() else []
    return dict(map(json.loads, lines))


def _store():
    """Leave the files that a user of the release would have."""
    Path("settings.toml").write_text(_SETTINGS)
    commands.printed(f"run {cases.SMALL} --budget-share 0.5 --out finished-run")
    commands.printed(f"run {cases.SHARING} --budget-share 0.3")
    with _interrupted_at_checkpoint(4):
        assert commands.call(f"run {cases.STOPPED_RUN} --out stopped-run")[0] == 130
    with contextlib.suppress(KeyboardInterrupt):
        library.message_api(**cases.OWN_APP, evaluate_fn=_interrupt_in_round_2)
    commands.printed(f"sweep {cases.SWEEP} --out finished-sweep")
    for plot in ("sweep.png", "sweep.pdf"):  # large, and never read back
        Path("finished-sweep", plot).unlink()
    unfinished = shutil.ignore_patterns("sweep.csv", "2-*", "3-*")
    shutil.copytree("finished-sweep", "stopped-sweep", ignore=unfinished)


def _interrupt_in_round_2(number, arrays):
    if number == 2:
        raise KeyboardInterrupt


def _interrupted_at_checkpoint(count):
    """Press Ctrl-C when that many checkpoints have been written."""
    replace, written = os.replace, []

    def counting(source, target):
        replace(source, target)
        if Path(target).name == "checkpoint.npz":
            written.append(target)
            if len(written) == count:
                signal.raise_signal(signal.SIGINT)

    return patch("os.replace", counting)
