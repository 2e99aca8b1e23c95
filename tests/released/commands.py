"""Cases that go through the command line. Each works in a folder that `furnish` has filled."""

import contextlib
import io
import json
import shlex
import struct
import tomllib
from pathlib import Path
from unittest.mock import patch

import numpy as np

from flower_ota.cli.main import main

PARTS = "tests.released.parts"
_SUMMARY = ("rounds", "spent", "epsilon_spent", "realised_spent", "energy", "privacy_was_free")
_LATER_SUMMARY = ("channel_uses", "sent_energy", "tuning", "trace_gaps")


def furnish():
    """Write a trace and a tiny image set into the working directory."""
    rng = np.random.default_rng(0)
    gains = rng.uniform(0.3, 1.5, (12, 3)).round(3)
    rows = [f"{0.1 * t:.1f},{a},{b},{c}\n" for t, (a, b, c) in enumerate(gains)]
    Path("trace.csv").write_text("time,phone,sensor,watch\n" + "".join(rows))
    np.save("trace.npy", gains * np.exp(1j * gains))
    Path("images").mkdir()
    for prefix, count in (("train", 60), ("t10k", 20)):
        labels = np.arange(count, dtype=np.uint8) % 10
        images = rng.integers(0, 100, (count, 28, 28), np.uint8)
        images[np.arange(count), 2 * labels] = 255
        for name, array in (("images-idx3", images), ("labels-idx1", labels)):
            header = struct.pack(f">4B{array.ndim}I", 0, 0, 8, array.ndim, *array.shape)
            Path(f"images/{prefix}-{name}-ubyte").write_bytes(header + array.tobytes())


def call(line):
    """Run `flower-ota LINE` in this process. Returns (status, stdout, stderr)."""
    out, err = io.StringIO(), io.StringIO()
    with (
        patch("sys.argv", ["flower-ota", *shlex.split(line)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            return stop.code, out.getvalue(), err.getvalue()


def printed(line):
    status, out, err = call(f"{line} --json")
    assert status == 0, err
    return json.loads(out)


def glimpse(array):
    """Describe an array of any size by its shape, its norm and a few entries."""
    flat = np.asarray(array, float).ravel()
    return {
        "shape": list(np.shape(array)),
        "norm": np.linalg.norm(flat),
        "entries": flat[:: -(-len(flat) // 4)],
    }


def ended(summary, folder):
    """The numbers of a run that has ended."""
    with np.load(f"{folder}/model.npz") as arrays:
        model = {name: glimpse(array) for name, array in arrays.items()}
    numbers = {key: summary[key] for key in (*_SUMMARY, "private", "metrics")}
    numbers |= {key: summary[key] for key in _LATER_SUMMARY if key in summary}
    return numbers | {"spends": [device["spent"] for device in summary["devices"]], "model": model}


def run(flags):
    return ended(printed(f"run {flags} --out out"), "out")


def run_in_full(flags):
    """All that a run prints, and every key of the files that it writes."""
    summary = printed(f"run {flags} --out out")
    lines = Path("out/metrics.jsonl").read_text().splitlines()
    return {
        "printed": summary,
        "summary.json": sorted_keys(json.loads(Path("out/summary.json").read_text())),
        "ledger.json": sorted_keys(json.loads(Path("out/ledger.json").read_text())),
        "metrics.jsonl": [json.loads(line) for line in lines],
    }


def resolved_settings(flags):
    """Every setting of a run as it is stored, and so every default."""
    printed(f"run {flags} --out out")
    return tomllib.loads(Path("out/settings.toml").read_text("utf-8"))


def sorted_keys(mapping):
    return dict.fromkeys(sorted(mapping), True)


def plan(flags):
    found = printed(f"plan {flags}")
    return found | {"schedule": [found["schedule"][0], found["schedule"][-1]]}


def sweep(flags):
    found = printed(f"sweep {flags}")
    rows = {" ".join(str(row[key]) for key in _labels(row)): row for row in found["rows"]}
    numbers = {label: [row["mean"], row["low"], row["high"]] for label, row in rows.items()}
    return found | {
        "rows": numbers,
        "row": next(iter(rows.values())),
        "files": sorted_keys(Path(file).name for file in found["files"]),
    }


def _labels(row):
    return [key for key in ("x", "access", "power", "metric") if key in row]


def audit(flags):
    """Only the claims are held for a whole device, whose canaries may improve, and for a beam.

    Rounding picks among equally good beams, whose phases turn the noise, so it follows the CPU.
    """
    found = printed(f"audit {flags}")
    if found["unit"] == "sample" and "--antennas" not in flags:
        return found
    claims = ("epsilon_claimed", "delta", "unit", "private", "violated", "confidence")
    return {key: found[key] for key in claims} | {"keys": sorted_keys(found)}


def resume(folder, flags=""):
    return ended(printed(f"resume {folder} {flags}"), folder)


def report(folders):
    status, _, err = call(f"report {folders} --out page.html")
    assert status == 0, err
    return {"has figures": any(tag in Path("page.html").read_text() for tag in ("<svg", "<img"))}


def use_up(flags):
    """A run takes what a shared ledger has left, and the next is refused."""
    return {"second": run(flags), "status of the third": call(f"run {flags}")[0]}


def flags():
    """Each command's options, and how many arguments it takes."""
    import typer

    from flower_ota.cli.main import app

    commands = typer.main.get_command(app).commands
    found = {
        name: sorted_keys(
            flag if flag.startswith("-") else "ARGUMENT"
            for option in command.params
            for flag in (*option.opts, *option.secondary_opts)
        )
        for name, command in commands.items()
    }
    return found
