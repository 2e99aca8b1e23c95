"""The Flower app that the launcher submits: two stubs that load the caller's apps."""

import os
import pkgutil
import traceback
from collections.abc import Mapping
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import tomli_w

from flower_ota.errors import InputError

RunConfig = Mapping[str, bool | int | float | str]


def bundle_files(server_app: str, client_app: str, run_config: RunConfig) -> dict[str, str]:
    """Return the app's files by name.

    Flower looks for a plain assignment in a component's source. The stubs are one, so the
    caller's apps may be any attribute.
    """
    _check_reference(server_app)
    _check_reference(client_app)
    for key, value in run_config.items():
        if not (isinstance(value, float | str) or (isinstance(value, int) and abs(value) < 2**63)):
            raise InputError(
                f"Flower's run config cannot hold {key} = {value!r}. "
                "Use a bool, a 64-bit integer, a float or a string."
            )
    app = {
        "publisher": "flower-ota",
        "components": {"serverapp": "launched_server:app", "clientapp": "launched_client:app"},
        "config": dict(run_config),
    }
    project = {"name": "launched", "version": "1.0.0", "dependencies": []}
    stub = "from flower_ota.flower.engines import bundle\n\napp = bundle.{}({!r})\n"
    return {
        "pyproject.toml": tomli_w.dumps({"project": project, "tool": {"flwr": {"app": app}}}),
        "launched_server.py": stub.format("load_server", server_app),
        "launched_client.py": stub.format("load_client", client_app),
    }


def load_failure() -> Path:
    """Return where the stubs say why an app would not load, which Flower does not pass on."""
    return Path.home() / "load-failure"  # HOME is the run's scratch folder


def load_client(reference: str) -> Any:
    """Load a ClientApp."""
    from flwr.clientapp import ClientApp

    return _load(reference, ClientApp)


def load_server(reference: str) -> Any:
    """Load a ServerApp, such that ``sys.exit(1)`` in it does not pass for success."""
    from flwr.serverapp import ServerApp

    app, guarded = _load(reference, ServerApp), ServerApp()

    @guarded.main()
    def main(grid: Any, context: Any) -> None:
        try:
            app(grid, context)
        except SystemExit as error:
            if error.code:
                raise RuntimeError(f"The ServerApp exited: {error.code}") from error

    return guarded


def _load(reference: str, kind: type) -> Any:
    try:
        app = pkgutil.resolve_name(reference)
        if not isinstance(app, kind):
            raise TypeError(f"it is of type {type(app).__name__}")
    except (Exception, SystemExit) as error:
        traceback.print_exc()
        draft = load_failure().with_suffix(f".{os.getpid()}")
        reason = f"Cannot load the {kind.__name__} {reference}: {type(error).__name__}: {error}"
        draft.write_bytes(reason.encode(errors="replace"))
        draft.replace(load_failure())
        raise
    return app


def _check_reference(reference: str) -> None:
    module, _, attribute = reference.partition(":")
    package = module.partition(".")[0]
    if not (package and attribute):
        raise InputError(f"{reference!r} does not name an app. Write it as module:attribute.")
    if not (PathFinder.find_spec(package, [os.getcwd()]) or find_spec(package)):
        raise InputError(
            f"There is no module {package!r} for {reference!r}. "
            "Install it, or put it in the working directory or on PYTHONPATH."
        )
