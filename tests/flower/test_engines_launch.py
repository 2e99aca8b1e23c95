"""The launcher for Flower's simulation and deployment runtimes."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import psutil
import pytest

from flower_ota.errors import InputError, RunError
from flower_ota.flower.engines import bundle, processes
from flower_ota.flower.engines import launch as launch_module
from flower_ota.flower.engines.environment import offline_environment
from flower_ota.flower.engines.launch import launch
from tests.flower_processes import supernode_pid

APPS = {"server_app": "tiny:server", "client_app": "tiny:client"}
AWKWARD = 'a "b" \'c\' \\n C:\\d ε=5 🌸\r\n\t{"e": [1, null]} # \x00'


@pytest.fixture(autouse=True)
def _user_folder(tmp_path, monkeypatch):
    """Work in a folder that holds the apps, with none of Flower's programs on PATH."""
    shutil.copy(Path(__file__).parent / "engine_apps" / "tiny.py", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", os.defpath)


class Footprint:
    """The processes seen below a launcher, and their scratch folder."""

    def __init__(self, pid=None):
        self.root, self.seen, self.folder = psutil.Process(pid), set(), None
        self.earlier = set() if pid else set(processes.descendants(self.root))

    def look(self):
        self.seen |= set(processes.descendants(self.root)) - self.earlier
        if not self.folder and (supervisor := self.find("job.json")):
            self.folder = Path(supervisor.cmdline()[-1]).parent

    def find(self, name):
        found = (p for p in self.seen if name in map(os.path.basename, processes.arguments(p)))
        return next(found, None)

    def is_gone(self):
        return not self.folder.exists() and not any(map(processes.is_alive, self.seen))


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline, "This hangs."
        time.sleep(0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"engine": "ray"}, "simulation or deployment"),
        ({"num_nodes": 0}, "at least one node"),
        ({"server_app": "tiny"}, "module:attribute"),
        ({"client_app": "absent.module:app"}, "no module 'absent'"),
        ({"run_config": {"seed": None}}, "cannot hold seed"),
        ({"run_config": {"seed": 2**64}}, "64-bit"),
        ({"log": Path("tiny.py/log")}, "Cannot write the log"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        launch(**{"engine": "deployment", **APPS, "run_config": {}, "num_nodes": 2, **change})


def test_missing_ray_names_the_extra(monkeypatch):
    monkeypatch.setattr(launch_module, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"flower-ota\[simulation\]"):
        launch("simulation", **APPS, run_config={}, num_nodes=2)


def test_environment_is_offline_whatever_the_caller_set(monkeypatch):
    monkeypatch.setenv("FLWR_TELEMETRY_ENABLED", "1")
    monkeypatch.setenv("FLWR_DATABASE", "mine.db")
    monkeypatch.setenv("RAY_ADDRESS", "auto")
    monkeypatch.setenv("no_proxy", "intranet")
    with offline_environment() as environment:
        home = Path(environment["HOME"])
        assert (home / "ray_bootstrap_config.yaml").exists()
        assert shutil.which("flower-superlink", path=environment["PATH"])
    assert not home.exists()
    assert environment["FLWR_TELEMETRY_ENABLED"] == environment["RAY_USAGE_STATS_ENABLED"] == "0"
    assert environment["RAY_ADDRESS"] == "local"
    assert environment["no_proxy"] == "127.0.0.1,localhost,intranet"
    assert "FLWR_DATABASE" not in environment


def test_bundle_keeps_any_text():
    config = {"text": AWKWARD, "dotted.key": 1e-300, "flag": True}
    pyproject = bundle.bundle_files(**APPS, run_config=config)["pyproject.toml"]
    assert tomllib.loads(pyproject)["tool"]["flwr"]["app"]["config"] == config


def test_stub_records_why_an_app_does_not_load(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    with pytest.raises(TypeError):
        bundle.load_client("os:sep")
    assert "Cannot load the ClientApp os:sep" in bundle.load_failure().read_text()


def test_server_that_exits_has_failed(monkeypatch):
    from flwr.serverapp import ServerApp

    app = ServerApp()
    app.main()(lambda grid, context: sys.exit("no data"))
    monkeypatch.setattr(bundle, "example", app, raising=False)
    with pytest.raises(RuntimeError, match="no data"):
        bundle.load_server("flower_ota.flower.engines.bundle:example")(None, None)


@pytest.mark.runtime
def test_deployment_outlives_a_node_and_reports_the_servers_error(capfd):
    footprint, killed, hosts = Footprint(), [], set()

    def on_poll():
        footprint.look()
        if not killed and footprint.find("flwr-serverapp"):
            for program in ("flower-superlink", "flower-supernode"):
                sockets = footprint.find(program).net_connections()
                hosts.update(s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN)
            killed.append(supernode_pid(0))
            os.kill(killed[0], signal.SIGKILL)

    config = {"rounds": 0, "error": AWKWARD, "dotted.key": 0.1}
    log = Path("logs/flower.log")
    with pytest.raises(RunError) as failure:
        launch("deployment", **APPS, run_config=config, num_nodes=1, on_poll=on_poll, log=log)
    assert str(failure.value) == AWKWARD
    assert json.loads(Path("result.json").read_text())["config"] == config
    assert "Traceback" in log.read_text()
    assert capfd.readouterr() == ("", "")
    assert killed
    assert {host.removeprefix("::ffff:") for host in hosts} == {"127.0.0.1"}
    assert footprint.is_gone()


@pytest.mark.runtime
def test_death_of_the_superlink_is_reported():
    footprint = Footprint()

    def on_poll():
        footprint.look()
        if link := footprint.find("flower-superlink"):
            processes.kill([link])

    with pytest.raises(RunError, match="The SuperLink ended unexpectedly"):
        launch("deployment", **APPS, run_config={}, num_nodes=1, on_poll=on_poll)
    assert footprint.is_gone()


@pytest.mark.runtime
@pytest.mark.parametrize(
    ("engine", "number"),
    [("simulation", signal.SIGINT), ("deployment", signal.SIGTERM), ("deployment", signal.SIGKILL)],
)
def test_signal_leaves_nothing_behind(engine, number):
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from flower_ota.flower.engines.launch import launch;"
        f"launch({engine!r}, **{APPS}, run_config=dict(rounds=1, hang=True), num_nodes=2)"
    )
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    launcher = subprocess.Popen([sys.executable, "-c", code], env=environment)
    footprint = Footprint(launcher.pid)

    def is_under_way():
        assert launcher.poll() is None
        footprint.look()
        if engine == "simulation":
            return Path("result.json").exists()
        return footprint.find("flower-supernode")

    try:
        wait_until(is_under_way)
        footprint.look()
    finally:
        launcher.send_signal(number)
    assert launcher.wait() != 0
    if number == signal.SIGKILL:
        wait_until(footprint.is_gone)
    assert footprint.is_gone()
    if engine == "simulation":
        assert json.loads(Path("result.json").read_text())["model"] == [0.5]
