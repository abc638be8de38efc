"""Everything that a user's program can name, as a flat table."""

import importlib
import inspect
import typing

import typer.main

from sionna_gpr.cli import app
from sionna_gpr.study import Scenario

PUBLIC = ["sionna_gpr", "sionna_gpr.baselines", "sionna_gpr.link", "sionna_gpr.study"]


def _parameters(path, function):
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            default = "required" if p.default is p.empty else repr(p.default)
            yield f"{path}({p.name})", [None if p.kind is p.KEYWORD_ONLY else place, default]


def _members(path, cls):
    for place, field in enumerate(getattr(cls, "_fields", ())):
        yield f"{path}.{field}", [place, None]
    for owner in reversed(cls.__mro__):
        if owner.__module__.startswith("sionna_gpr") and not hasattr(owner, "model_fields"):
            for name in vars(owner):
                member = getattr(cls, name)
                if name in ("__init__", "__call__") or not name.startswith("_"):
                    if inspect.isroutine(member):
                        yield f"{path}.{name}", [None, None]
                        yield from _parameters(f"{path}.{name}", member)
                    elif isinstance(member, property):
                        yield f"{path}.{name}", [None, None]


def _keys(path, table):
    for key, field in table.model_fields.items():
        kinds = (field.annotation, *typing.get_args(field.annotation))
        inner = [kind for kind in kinds if hasattr(kind, "model_fields")]
        if inner:
            yield from _keys(f"{path}.{key}", inner[0])
        else:
            default = "required" if field.is_required() else repr(field.default)
            yield f"{path}.{key}", [None, default]


def _flags():
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        for place, p in enumerate(command.params):
            positional = p.param_type_name == "argument"
            default = "required" if p.required else repr(p.default)
            for flag in p.opts:
                yield f"sionna-gpr {name} {flag}", [place if positional else None, default]


def surface():
    """Each name with its position, where that matters, and its default."""
    table = {}
    for module in map(importlib.import_module, PUBLIC):
        for name in module.__all__:
            path, thing = f"{module.__name__}.{name}", getattr(module, name)
            table[path] = [None, None]
            table.update((_members if inspect.isclass(thing) else _parameters)(path, thing))
    return table | dict(_keys("scenario", Scenario)) | dict(_flags())
