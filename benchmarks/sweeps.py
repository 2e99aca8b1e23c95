"""A sweep of a torch task on two workers, against one worker. Each has one thread.

    python benchmarks/sweeps.py [--seconds 80]

Both are whole commands, so the ratio includes the start of Ray and of its workers. The target is
1.7. The second ratio leaves that out: it is what a long sweep tends to.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

TASK = """
import torch
from torch import nn
from torch.utils.data import TensorDataset
from flower_ota import Task

def task():
    inputs = torch.randn(6000, 100, generator=torch.Generator().manual_seed(0))
    labels = inputs[:, :10].argmax(dim=1)
    return Task(
        lambda: nn.Sequential(nn.Linear(100, 128), nn.ReLU(), nn.Linear(128, 10)),
        TensorDataset(inputs[:5000], labels[:5000]),
        nn.CrossEntropyLoss(reduction="none"),
        TensorDataset(inputs[5000:], labels[5000:]),
    )
"""
POINTS = 2


def sweep(folder: Path, trials: int, workers: int) -> tuple[float, float, list[dict]]:
    """Return the command's seconds, its seconds per trial once it is under way, and its table."""
    out = folder / f"{trials}-on-{workers}"
    command = [sys.executable, "-m", "flower_ota", "sweep", "--task", "timed:task", "--json"]
    command += ["--blocks=8", "--vary=epsilon=2,8", f"--trials={trials}", f"--workers={workers}"]
    threads = dict.fromkeys(["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    start = time.perf_counter()
    printed = subprocess.check_output(
        [*command, f"--out={out}"], cwd=folder, env=os.environ | threads, stderr=subprocess.DEVNULL
    )
    seconds = time.perf_counter() - start
    ended = sorted(path.stat().st_mtime for path in out.glob("trials/*.json"))[workers - 1 :]
    return seconds, (ended[-1] - ended[0]) / (len(ended) - 1), json.loads(printed)["rows"]


def main() -> None:
    """Size the sweep from a short one, and time it both ways."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=80, help="for one worker's trials")
    seconds = parser.parse_args().seconds
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "timed.py").write_text(TASK)
        trials = max(round(seconds / sweep(folder, 2, 1)[1] / POINTS), 3)
        (one, pace_one, table), (two, pace_two, other) = (sweep(folder, trials, n) for n in (1, 2))
    if table != other:
        sys.exit("The two tables differ.")
    print(f"{POINTS * trials} trials, and the same table both ways")
    print(f"Whole command: {one:.1f} s on one worker, {two:.1f} s on two: {one / two:.2f} times")
    print(f"Per trial: {pace_one:.3f} s and {pace_two:.3f} s: {pace_one / pace_two:.2f} times")


if __name__ == "__main__":
    main()
