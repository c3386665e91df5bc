"""Public names are kept for good, so each is a decision. Run this file as a script to record a new one."""

import inspect
import re
from pathlib import Path

import pytest

import safeflow as sf

RECORD = Path(__file__).with_name("public_interface.txt")
PACKAGES = {
    "sf": sf,
    "blocks": sf.blocks,
    "problems": sf.problems,
    "solvers": sf.solvers,
    "studies": sf.studies,
}
NAMES = {
    f"{prefix}.{name}": getattr(package, name)
    for prefix, package in PACKAGES.items()
    for name in package.__all__
}
# Users get these from a call, and never build them.
RETURNED = re.compile(
    r"(sf\.(Result|Margins|OperatingPoint|\w+Error|Interrupted)|solvers\.(Solution|Trajectory)|studies\.[A-Z]\w+)$"
)


def members(owner):
    """A class's public methods and properties, less those that it inherits from another public class."""
    ours = [base for base in getattr(owner, "__mro__", ()) if base.__module__.startswith("safeflow")]
    inherited = {key for base in ours[1:] if base in NAMES.values() for key in dir(base)}
    return {key for base in ours for key in vars(base) if not key.startswith("_")} - inherited


PUBLIC = NAMES | {
    f"{name}.{key}": getattr(owner, key) for name, owner in NAMES.items() for key in members(owner)
}


def parameters(name):
    function = PUBLIC[name].__init__ if inspect.isclass(PUBLIC[name]) else PUBLIC[name]
    if RETURNED.match(name) or not (inspect.isfunction(function) or inspect.ismethod(function)):
        return None
    return [
        p.replace(annotation=p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def listing():
    lines = (
        name if parameters(name) is None else f"{name}{inspect.Signature(parameters(name))}"
        for name in PUBLIC
    )
    return "\n".join(sorted(lines)) + "\n"


def test_the_public_interface_is_the_one_on_record():
    assert listing() == RECORD.read_text(encoding="utf-8")


def test_every_public_argument_is_documented():
    missing = []
    for name in PUBLIC.keys() - {"sf.Simulation"}:
        owner = NAMES[".".join(name.split(".")[:2])]
        text = " ".join(str(item.__doc__) for item in (PUBLIC[name], *getattr(owner, "__mro__", ())))
        missing += [
            f"{name}: {p.name}" for p in parameters(name) or () if not re.search(rf"\b{p.name}\b", text)
        ]
    assert missing == []


def test_a_simulation_takes_the_options_of_simulate():
    assert parameters("sf.Simulation")[1:] == parameters("sf.Diagram.simulate")[1:]


def test_an_unknown_option_is_a_safeflow_error():
    for name in PUBLIC:
        if parameters(name) and not name.endswith(".replace"):
            with pytest.raises(sf.SafeflowError):
                PUBLIC[name](no_such_option=1)


if __name__ == "__main__":
    RECORD.write_text(listing(), encoding="utf-8")
