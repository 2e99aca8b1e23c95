"""The built-in radios' time, over that of another checkout of flower-ota.

python benchmarks/against_release.py OTHER_CHECKOUT
"""

import os
import subprocess
import sys
from pathlib import Path

CASES = [
    "sweep(trials=400)",
    "sweep(trials=100, access='oma', blocks=300)",
    "sweep(trials=100, access='digital', blocks=300)",
    "sweep(trials=20, antennas=4, subcarriers=2, fading='rayleigh')",
    "sweep(trials=20, antennas=4, masks='auto', colluders=1)",
    "sweep(trials=200, power='artificial-noise', csi_error=0.1)",
    "run(blocks=300)",
    "run(blocks=100, out=mkdtemp() + '/run')",
    "run(devices=10_000, out=mkdtemp() + '/run')",
    "plan(trials=2000)",
]
PROGRAM = """
import tempfile, time, timeit
from functools import partial
import flower_ota
sweep, run, plan = (
    partial(getattr(flower_ota, name), seed=0, quiet=True) for name in ("sweep", "run", "plan")
)
with tempfile.TemporaryDirectory() as scratch:
    mkdtemp = partial(tempfile.mkdtemp, dir=scratch)
    print(min(timeit.repeat(lambda: {}, timer=time.process_time, number=1, repeat=4)))
"""


def seconds(checkout: Path, case: str) -> float:
    """Return the least processor time of four calls, in a process that imports this checkout."""
    variables = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-c", PROGRAM.format(case)]
    return float(subprocess.check_output(command, env=variables, stderr=subprocess.DEVNULL))


if __name__ == "__main__":
    for case in CASES:
        checkouts = Path(sys.argv[1]), Path(__file__).parents[1]
        turns = [[seconds(checkout, case) for checkout in checkouts] for _ in range(3)]
        other, ours = map(min, zip(*turns, strict=True))
        print(f"{ours / other:.2f} times {other:.2f} s  {case}", flush=True)
