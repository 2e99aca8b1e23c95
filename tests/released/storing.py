"""Ways to leave the folders of work that was interrupted."""

import contextlib
import os
import shutil
import signal
from pathlib import Path
from unittest.mock import patch

import numpy as np

from tests.released import commands, library


def stopped_run(flags, folder):
    with _interrupted_at_checkpoint(4):
        assert commands.call(f"run {flags} --out {folder}")[0] == 130


def stopped_app(**keywords):
    with contextlib.suppress(KeyboardInterrupt):
        library.message_api(**keywords, evaluate_fn=_interrupt_in_round_2)


def sweeps(flags, name, unfinished_points):
    """Leave a sweep as finished-NAME, and without some points' trials as stopped-NAME."""
    commands.printed(f"sweep {flags} --out finished-{name}")
    drop_plots(f"finished-{name}")
    unfinished = shutil.ignore_patterns("sweep.csv", *(f"{at}-*" for at in unfinished_points))
    shutil.copytree(f"finished-{name}", f"stopped-{name}", ignore=unfinished)


def drop_plots(folder):
    for plot in ("sweep.png", "sweep.pdf"):  # large, and never read back
        Path(folder, plot).unlink()


def as_if_made_elsewhere(folder):
    """Put a made-up folder for the working directory in the absolute paths that a run stores."""
    here, elsewhere = os.getcwd().encode(), b"/study"
    settings, checkpoint = Path(folder, "settings.toml"), Path(folder, "checkpoint.npz")
    settings.write_bytes(settings.read_bytes().replace(here, elsewhere))
    with np.load(checkpoint) as stored:
        arrays = dict(stored)
    facts = arrays["facts"].tobytes().replace(here, elsewhere)
    np.savez(checkpoint, **arrays | {"facts": np.frombuffer(facts, np.uint8)})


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
