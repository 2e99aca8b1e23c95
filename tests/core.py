"""The import rule that closes the trusted core. `make lint` runs it, with pyproject.toml's list."""

import tomllib
from pathlib import Path

from importlinter import Contract, ContractCheck, fields, output

PACKAGE = "flower_ota"


def rule():
    """Return the rule's table in pyproject.toml."""
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text("utf-8"))
    (found,) = (c for c in project["tool"]["importlinter"]["contracts"] if c["type"] == "closed")
    return found


def steps(lines):
    """Turn lines such as "What it does: one.module other.module" into a dict of lists."""
    return {title: names.split() for title, names in (line.split(":") for line in lines)}


def strays(graph, core, doors):
    """List the imports that leave the core by no door, and the names that lead nowhere."""
    names = [name for step in steps(core).values() for name in step]
    found = [f"{name} does not exist" for name in names if f"{PACKAGE}.{name}" not in graph.modules]
    modules = {f"{PACKAGE}.{name}" for name in names} & graph.modules
    leaving = {
        f"{module} -> {imported}".replace(f"{PACKAGE}.", "")
        for module in modules
        for imported in graph.find_modules_directly_imported_by(module) - modules
        if imported.partition(".")[0] == PACKAGE
    }
    found += [f"{link} leaves the core" for link in leaving - set(doors)]
    return sorted(found + [f"{door} is not used" for door in set(doors) - leaving])


class Closed(Contract):
    core, doors = (fields.ListField(subfield=fields.StringField()) for _ in range(2))

    def check(self, graph, verbose):
        found = strays(graph, self.core, self.doors)
        return ContractCheck(kept=not found, metadata={"strays": found})

    def render_broken_contract(self, check):
        for line in check.metadata["strays"]:
            output.print_error(line)
