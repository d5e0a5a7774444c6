"""A program written against a release keeps working.

Each ``samples/interface_v*.json`` is what `interface` gave for one release. Names and optional
arguments may be added, but nothing in it may go, move or change its default.
"""

import copy
import importlib
import inspect
import json
from pathlib import Path

import pytest
import typer

import fcblock
import validation
from fcblock_cli.app import app

RELEASES = [
    json.loads(path.read_text(encoding="utf-8"))
    for path in sorted((Path(__file__).parent / "samples").glob("interface_v*.json"))
]
SUBMODULES = ("analysis", "molecules", "networks", "plots", "presets", "waveforms")
MODULES = ("fcblock", "solvers", "validation", *(f"fcblock.{name}" for name in SUBMODULES))
REQUIRED = "required"


def default_of(argument):
    if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
        return "none given"
    return REQUIRED if argument.default is argument.empty else repr(argument.default)


def arguments(function):
    """Each argument's kind and default, by name and in order."""
    return {
        name: [
            argument.kind.name.lower(),
            default_of(argument),
        ]
        for name, argument in inspect.signature(function).parameters.items()
    }


def flags(command):
    """The same for a verb of the command, with an entry for each spelling of a flag."""
    found = {}
    for option in command.params:
        if option.param_type_name == "argument":
            kind = "positional"
        else:
            kind = "switch" if option.is_flag else "repeated" if option.multiple else "option"
        for flag in (*option.opts, *option.secondary_opts):
            found[flag] = [kind, REQUIRED if option.required else repr(option.default)]
    return found


def interface():
    """Every public name, with its arguments if it takes any."""
    members = {"fcblock.__version__": fcblock.__version__}
    for path in MODULES:
        module = importlib.import_module(path)
        members |= {f"{path}.{name}": getattr(module, name) for name in module.__all__}
    report = validation.Report("", (), (), false_alarm=0.1, threshold=3, seed=1)
    members["validation.report.Row"] = validation.report.Row
    for path, item in {
        "fcblock.Circuit": fcblock.Circuit(kT=1),
        "validation.Report": report,
    }.items():
        members |= {f"{path}.{name}": getattr(item, name) for name in dir(item) if name[0] != "_"}
    found = {}
    for name, member in members.items():
        if inspect.isclass(member) and issubclass(member, Exception):
            found |= {f"{name} is a {base.__name__}": {} for base in member.__mro__[1:-3]}
        else:
            found[name] = arguments(member) if callable(member) else {}
    command = typer.main.get_command(app)
    found["$ fcblock"] = flags(command)
    return found | {f"$ fcblock {name}": flags(verb) for name, verb in command.commands.items()}


def breaks(old, new):
    """Each way in which a call of the `old` interface could fail, or mean something else."""

    def positional(signature):
        return [name for name, (kind, _) in signature.items() if kind.startswith("positional")]

    for name, before in old.items():
        if name not in new:
            yield f"{name} is gone"
            continue
        after = new[name]
        for argument, (kind, default) in before.items():
            if argument not in after:
                yield f"{name} has lost {argument}"
            elif after[argument][0] != kind or default not in (REQUIRED, after[argument][1]):
                yield f"{name}: {argument} was {[kind, default]}, and is {after[argument]}"
        for argument in after.keys() - before.keys():
            if after[argument][1] == REQUIRED:
                yield f"{name} newly requires {argument}"
        if positional(after)[: len(positional(before))] != positional(before):
            yield f"{name} takes its positional arguments in another order"


@pytest.mark.parametrize("released", RELEASES)
def test_the_released_interface_still_holds(released):
    assert list(breaks(released, interface())) == []


@pytest.mark.parametrize(
    ("changed", "is_break"),
    [
        (lambda a, b=1, *, c=2: None, False),
        (lambda a, b=1, *, d=3, c=2: None, False),
        (lambda a=0, b=1, d=3, *, c=2: None, False),
        (lambda a, b=1: None, True),
        (lambda a, b=1, *, c=3: None, True),
        (lambda a, b, *, c=2: None, True),
        (lambda a, *, b=1, c=2: None, True),
        (lambda a, d=3, b=1, *, c=2: None, True),
        (lambda a, b=1, *, c=2, d: None, True),
        (lambda x, b=1, *, c=2: None, True),
    ],
)
def test_a_changed_signature_is_judged(changed, is_break):
    old = {"f": arguments(lambda a, b=1, *, c=2: None)}
    assert any(breaks(old, {"f": arguments(changed)})) == is_break


def test_a_lost_name_or_flag_is_noticed():
    new = copy.deepcopy(RELEASES[0])
    del new["fcblock.Circuit.hold"], new["$ fcblock steady"]["-o"]
    assert list(breaks(RELEASES[0], new)) == [
        "fcblock.Circuit.hold is gone",
        "$ fcblock steady has lost -o",
    ]
