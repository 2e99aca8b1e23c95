"""The process that starts Flower's programs for one run, watches them and cleans up.

It is apart from the launcher so that it can clean up after a launcher that was killed. It
reads a :class:`~flower_ota.flower.engines.launch.Job` from the file that its argument names, and
prints the reason if the run failed. Flower's own output goes to standard error.
"""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import psutil

from flower_ota.errors import InputError, RunError
from flower_ota.flower.engines import _flwr, processes
from flower_ota.flower.engines.bundle import load_failure
from flower_ota.flower.engines.environment import HOST, free_ports
from flower_ota.flower.engines.launch import Job

_POLL_SECONDS = 0.2
_SILENCE_SECONDS = 120
_START_SECONDS = 120
_START_SECONDS_PER_NODE = 10
_POLLING = re.compile(r"\[uvicorn\.access\].* 200$|ControlServicer\.List")
_HELPERS = {
    "flower-superexec": "Flower's SuperExec",
    "flwr-serverapp": "The ServerApp's process",
    "flwr-simulation": "The simulation's process",
}


class Supervisor:
    """Takes one job from the start of the SuperLink to the end of the run."""

    def __init__(self, job: Job, folder: Path) -> None:
        self._job = job
        self._folder = folder
        self._needed: dict[str, psutil.Process] = {}  # the run fails if one of these dies
        self._started: list[subprocess.Popen[str]] = []
        self._stopped = False
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, self._stop)

    def run(self) -> None:
        """Return when the run has completed, and raise RunError if it has not."""
        simulated = self._job.engine == "simulation"
        port, fleet_port = free_ports(2)
        options = ["--disable-runtime-dependency-installation"]
        options += ["--simulation"] if simulated else []
        if _flwr.FLEET_HAS_OWN_PORT:
            options += ["--fleet-api-address", f"{HOST}:{fleet_port}"]
        else:
            fleet_port = port
        link = self._needed["The SuperLink"] = self._start("flower-superlink", port, options, {})
        control = _flwr.Control(f"{HOST}:{port}")
        self._wait(lambda: _is_listening(port), "The SuperLink")
        if not simulated:
            self._start_nodes(control, fleet_port)
        resources = _ray_resources(self._job.num_nodes) if simulated else None
        run_id = control.submit(self._job.files, resources)
        relay = _relay(control.output(run_id))

        def has_reached(*stages: str) -> bool:
            return control.status(run_id)[0] in stages

        def has_started() -> bool:
            self._watch_helpers(link)
            return has_reached("running", "finished")

        self._wait(has_started, "The ServerApp")
        self._watch_helpers(link)
        self._wait(lambda: has_reached("finished"))
        _, outcome, details = control.status(run_id)
        self._check_loading()
        if self._job.keep_output:
            relay.join(timeout=5)
        if outcome != "completed":
            for source in ("ServerApp", "Simulation"):
                details = details.removeprefix(f"{source} failed with exception: ")
            raise RunError(details.strip() or f"The run {outcome} and gave no reason.")

    def _stop(self, *_: object) -> None:
        self._stopped = True

    def _start(
        self, program: str, port: int, options: list[str], variables: dict[str, str]
    ) -> psutil.Process:
        command = [program, "--insecure", "--host", HOST, "--port", str(port), *options]
        child = subprocess.Popen(
            command,
            env={**os.environ, **variables},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
        )
        _relay(line for line in child.stdout or [] if not _POLLING.search(line))
        self._started.append(child)
        return psutil.Process(child.pid)

    def _start_nodes(self, control: _flwr.Control, link_port: int) -> None:
        """Start the SuperNodes and wait for all: FedAvg sizes its sample by those it sees."""
        count = self._job.num_nodes
        threads = os.environ.get("OMP_NUM_THREADS", str(_cores_per_node(count)))
        nodes = {}
        for index, port in enumerate(free_ports(count)):
            config = f"partition-id={index} num-partitions={count}"
            options = ["--superlink", f"{HOST}:{link_port}", "--node-config", config]
            home = str(self._folder / f"node-{index}")
            variables = {"FLWR_HOME": home, "OMP_NUM_THREADS": threads}
            nodes[f"SuperNode {index}"] = self._start("flower-supernode", port, options, variables)
        self._needed.update(nodes)
        limit = _START_SECONDS + _START_SECONDS_PER_NODE * count
        self._wait(lambda: control.online_nodes() >= count, "The SuperNodes", limit)
        for name in nodes:  # from here on, a lost node is the strategy's business
            del self._needed[name]

    def _watch_helpers(self, link: psutil.Process) -> None:
        """Notice the death of the SuperLink's helpers, which Flower does late or never."""
        for process in processes.descendants(link):
            for argument in processes.arguments(process)[:3]:
                if name := _HELPERS.get(os.path.basename(argument)):
                    self._needed.setdefault(name, process)

    def _wait(
        self, is_done: Callable[[], bool], starting: str = "", limit: float = _START_SECONDS
    ) -> None:
        """Poll until done: within ``limit`` seconds if something is ``starting``, else freely."""
        answered = time.monotonic()
        deadline = answered + limit
        while not self._stopped and os.getppid() == self._job.launcher_pid:
            processes.reap()
            self._check_loading()
            # Look first: a process that reports its result and then ends has not failed.
            dead = self._dead()
            try:
                if is_done():
                    return
                answered = time.monotonic()
            except Exception as error:  # the SuperLink may be busy, or dying
                if time.monotonic() > answered + _SILENCE_SECONDS:
                    raise ChildProcessError(f"The SuperLink does not answer: {error}.") from error
            if dead:
                raise ChildProcessError(f"{dead[0]} ended unexpectedly.")
            if starting and time.monotonic() > deadline:
                raise ChildProcessError(f"{starting} did not start within {limit} seconds.")
            time.sleep(_POLL_SECONDS)
        raise RunError("The run was stopped.")

    def _check_loading(self) -> None:
        if load_failure().exists():
            time.sleep(1)  # for the traceback to reach the log
            raise RunError(load_failure().read_bytes().decode())

    def _dead(self) -> list[str]:
        return [name for name, process in self._needed.items() if not processes.is_alive(process)]


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def _relay(texts: Iterable[str]) -> threading.Thread:
    """Copy text to standard error, in the background."""

    def copy() -> None:
        with suppress(Exception):  # the main thread reports a SuperLink that is gone
            for text in texts:
                with suppress(OSError):  # a full disk must not block the writer
                    os.write(sys.stderr.fileno(), text.encode(errors="replace"))

    thread = threading.Thread(target=copy, daemon=True)
    thread.start()
    return thread


def _cores() -> int:
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _cores_per_node(num_nodes: int) -> int:
    return max(1, _cores() // num_nodes)


def _ray_resources(num_nodes: int) -> dict[str, int]:
    """Share the cores among at most one worker a node. Ray limits each one's threads to match."""
    share = _cores_per_node(num_nodes)
    return {
        "num_supernodes": num_nodes,
        "client_resources_num_cpus": share,
        "init_args_num_cpus": share * min(num_nodes, _cores()),
    }


def main(job_file: Path) -> int:
    """Supervise a job. Return 0 if it completed, 1 if the app failed, 2 if the runtime did."""
    processes.adopt_orphans()
    supervisor = Supervisor(Job(**json.loads(job_file.read_bytes())), job_file.parent)
    try:
        supervisor.run()
    except (InputError, RunError, OSError) as error:
        sys.stdout.buffer.write(str(error).encode(errors="replace"))
        return 2 if isinstance(error, OSError) else 1
    finally:
        processes.kill_descendants()
        shutil.rmtree(job_file.parent, ignore_errors=True)
    return 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
