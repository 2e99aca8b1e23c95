"""Rules that the source keeps, for machines on which the tests do not run."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

import flower_ota

PACKAGE = Path(flower_ota.__file__).parent
FACTORIES = {
    "arange", "as_tensor", "asarray", "empty", "eye", "full", "linspace", "ones", "rand",
    "randint", "randn", "randperm", "tensor", "zeros",
}  # fmt: skip


def follows_default_device(call):
    """Whether `torch.set_default_device` decides where a call puts its new tensor."""
    owner, _, name = ast.unparse(call.func).rpartition(".")
    placed = any(word.arg in ("device", None) for word in call.keywords)
    return owner == "torch" and name in FACTORIES and not placed


def follows_locale(call):
    """Whether a call reads or writes text in the machine's own encoding."""
    owner, _, name = ast.unparse(call.func).rpartition(".")
    keywords = {word.arg for word in call.keywords}
    if "encoding" in keywords:
        return False
    if owner == "subprocess":
        return bool(keywords & {"text", "errors", "universal_newlines"})
    if name in ("read_text", "write_text") and owner not in ("", "disk"):
        return len(call.args) == (name == "write_text")
    modes = [part.value for part in call.args if isinstance(part, ast.Constant)]
    is_binary = any("b" in str(mode) for mode in modes)
    is_file = not owner or (bool(modes) and owner != "archive")  # a zip file's members are bytes
    return name in ("open", "fdopen") and is_file and not is_binary


def calls_in(text):
    return [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Call)]


@pytest.mark.parametrize(
    ("rule", "wrong", "right"),
    [
        (follows_default_device, "torch.zeros(1)", "torch.zeros(1, device=x.device)"),
        (follows_locale, "open(path)", "open(path, 'rb')"),
        (follows_locale, "path.open('w')", "path.open('w', encoding='utf-8')"),
        (follows_locale, "path.read_text()", "path.read_text('utf-8')"),
        (follows_locale, "subprocess.run(x, text=True)", "subprocess.run(x)"),
    ],
)
def test_the_rules_know_a_fault(rule, wrong, right):
    assert rule(calls_in(wrong)[0])
    assert not rule(calls_in(right)[0])


@pytest.mark.parametrize("rule", [follows_default_device, follows_locale])
def test_no_call_depends_on_the_machine(rule):
    found = [
        f"{path.relative_to(PACKAGE)}:{call.lineno}: {ast.unparse(call)}"
        for path in sorted(PACKAGE.rglob("*.py"))
        for call in calls_in(path.read_text("utf-8"))
        if rule(call)
    ]
    assert not found, "\n".join(found)


@pytest.mark.parametrize("code", ["-m flower_ota --help", "-m flower_ota plan --trials 3", ""])
def test_output_survives_a_pipe_in_windows_code_page(code):
    arguments = code.split() or ["-c", "import flower_ota; print(flower_ota.plan(trials=3))"]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert "--help" in code or "(epsilon = 5, delta = 1e-05)" in done.stdout.decode("cp1252")
