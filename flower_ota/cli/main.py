"""The `flower-ota` command. Exit status: 0 done, 1 the run failed, 2 bad input."""

import io
import os
import sys
from typing import Annotated

import typer

from flower_ota import __version__
from flower_ota.cli import audit, output, plan, report, reproduce, run, sweep
from flower_ota.errors import InputError, RunError
from flower_ota.settings.parsing import USUAL_WORDS
from flower_ota.settings.text import SPELLED

app = typer.Typer(
    help="Differentially private federated learning over a simulated analog radio uplink.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    run.run,
    run.resume,
    plan.plan,
    sweep.sweep,
    reproduce.reproduce,
    report.report,
    audit.audit,
):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"flower-ota {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Take the options that come before a command."""


def _explain_usual_words(arguments: list[str]) -> None:
    """Name the setting behind a flag of another tool, which the parser could not guess."""
    for flag in (argument.partition("=")[0] for argument in arguments):
        if flag.startswith("--") and (name := USUAL_WORDS.get(flag[2:].replace("-", "_"))):
            raise InputError(f"there is no {flag}. Did you mean --{name.replace('_', '-')}?")


def main() -> None:
    """Run the command, and turn expected failures into a message and an exit status."""
    os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
    for stream in (sys.stdout, sys.stderr):  # on Windows, a pipe's code page has no ε
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELLED)
    try:
        _explain_usual_words(sys.argv[1:])
        app(prog_name="flower-ota")
    except (InputError, RunError, OSError) as error:
        output.err.print(f"Error: {error}", style="red", soft_wrap=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
