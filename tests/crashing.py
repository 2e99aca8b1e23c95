"""Kills runs with SIGKILL at seeded points and resumes them. Run as a script by test_durability.

Every run is a fork of this process, which spares it the imports. A point is a count of the calls
that the storage, ledger and server code makes, so it can fall between a write and its fsync. What
was transmitted is measured at the air, apart from the ledger.
"""

import json
import logging
import os
import signal
import sys
from pathlib import Path

import numpy as np
import torch

from flower_ota.errors import InputError
from flower_ota.flower.runner import resumed_settings, run
from flower_ota.radio.air import Air
from flower_ota.settings import parse_settings

WATCHED = ("/flower_ota/storage/", "/flower_ota/privacy/ledger", "/flower_ota/federation/session")
SETTINGS = {"devices": 2, "blocks": 4, "seed": 7, "momentum": 0.5, "snr_db": 50, "clip": 3}


def attempt(folder, kill_at=None):
    """Start or resume the run in a child. Return whether it was killed."""
    if child := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, -signal.SIGKILL), status
        return status != 0
    air, calls = os.open(f"{folder}.air", os.O_WRONLY | os.O_CREAT | os.O_APPEND), 0

    def carry(self, sent, model):
        tx = model.tx
        amplitude = float(model.true[0, -1, 0] * tx.scale[0, -1])
        noise = self._noise(tx.serial, 0, 1, 1, tx.length, False)
        os.write(air, f"{json.dumps([amplitude, noise[0, 0]])}\n".encode())
        return honest(self, sent, model)

    def count(frame, event, argument):
        nonlocal calls
        if event in ("c_call", "c_return") and any(w in frame.f_code.co_filename for w in WATCHED):
            name = getattr(argument, "__name__", "")
            calls += name not in ("isinstance", "isfinite", "items")  # the JSON writer's loop
            if calls == kill_at:
                os.kill(os.getpid(), signal.SIGKILL)

    honest, Air.carry = Air.carry, carry
    try:
        settings, resume = resumed_settings(folder, {}), True
    except InputError:
        assert not (folder / "settings.toml").exists()
        settings, resume = parse_settings(SETTINGS | {"out": folder}), False
    sys.setprofile(count)
    run(settings, resume=resume)
    Path(f"{folder}.calls").write_text(str(calls))
    os._exit(0)


def snapshot(folder):
    sent = [json.loads(line) for line in Path(f"{folder}.air").read_text().splitlines()]
    ledger = folder / "ledger.json"
    return {"sent": sent, "ledger": json.loads(ledger.read_text()) if ledger.exists() else None}


if __name__ == "__main__":
    logging.getLogger("flwr").setLevel(logging.ERROR)
    torch.set_num_threads(1)
    root, results = Path(sys.argv[1]), []
    run(parse_settings(SETTINGS))  # finishes the imports
    attempt(root / "whole")
    points = np.random.default_rng(0).choice(int((root / "whole.calls").read_text()), 50, False) + 1
    for number, point in enumerate(points):
        folder = root / str(number)
        killed = attempt(folder, point)
        after_kill = snapshot(folder)
        attempt(folder)
        results.append({"killed": killed, "states": [after_kill, snapshot(folder)]})
    print(json.dumps(results))
