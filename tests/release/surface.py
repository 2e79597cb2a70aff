"""Everything that a program can name: functions, classes, import paths, commands and flags."""

import dataclasses
import importlib
import inspect
import re
import typing
from pathlib import Path

import typer

import hdcov_dask as hd
from hdcov_dask.cli import app


def parameters(function):
    return [
        {"name": one.name, "kind": one.kind.name}
        | ({} if one.default is one.empty else {"default": repr(one.default)})
        for one in inspect.signature(function).parameters.values()
    ]


def resolve(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def describe(path):
    """The signatures, attributes and base classes under a public path."""
    found = resolve(path)
    if inspect.isfunction(found):
        return {"calls": {"": parameters(found)}, "attributes": [], "bases": []}
    members = {name: inspect.getattr_static(found, name) for name in dir(found) if name[0] != "_"}
    if inspect.ismodule(found):
        members = {k: v for k, v in members.items() if getattr(v, "__module__", "") == path}
    calls = {k: parameters(v) for k, v in members.items() if inspect.isfunction(v)}
    if dataclasses.is_dataclass(found):
        calls[""] = parameters(found)
        members |= dict.fromkeys(field.name for field in dataclasses.fields(found))
    bases = [base.__name__ for base in getattr(found, "__mro__", ())]
    return {"calls": calls, "attributes": sorted(members), "bases": bases}


def commands():
    parsed, found = typer.main.get_command(app).commands, {}
    for command in app.registered_commands:
        name = command.name or command.callback.__name__
        declared = inspect.signature(command.callback).parameters
        found[name] = {
            one.name: {
                "flags": sorted(one.opts + one.secondary_opts),
                "type": str(typing.get_args(declared[one.name].annotation)[0]),
                "required": one.required,
                "default": None if one.required else declared[one.name].default,
            }
            for one in parsed[name].params
        }
    return found


def everything():
    manual = (Path(hd.__file__).parents[1] / "docs/api.md").read_text("utf-8")
    paths = [f"hdcov_dask.{name}" for name in hd.__all__] + re.findall(r"::: (\S+)", manual)
    return {"paths": {path: describe(path) for path in paths}, "commands": commands()}
