"""List what a release offers: `python interface.py > RELEASE/interface.json`, with that release on the path."""

import dataclasses
import functools
import importlib
import inspect
import json
import pkgutil
import typing

import pydantic
import typer

import torchswarm
from torchswarm.cli import app
from torchswarm.config import Config, presets

WHOLE_MODULES = ("torchswarm.ops", "torchswarm.start", "torchswarm.schedules", "torchswarm.models.base.fields")
ALSO_PUBLIC = (  # the docs or the recipes in training/ name these, or did in a release
    "torchswarm.engines.tensor:TensorEngine",
    "torchswarm.cli.console:print_location",
    "torchswarm.cli.console:print_table",
    "torchswarm.cli.console:progress_bar",
    "torchswarm.cli.fitting:run_fit",
    "torchswarm.config.recording:resolve_with_recording",
    "torchswarm.fit.result:Comparison",
    "torchswarm.fit.result:Estimates",
    "torchswarm.fit.result:Law",
    "torchswarm.fit.result:Parameter",
    "torchswarm.io.formats.base:file_format",
    "torchswarm.io.options:ReadOptions",
    "torchswarm.io.results:Results",
    "torchswarm.io.text:first_bytes",
    "torchswarm.io.tracks:Tracks",
    "torchswarm.law:Move",
    "torchswarm.law:Particle",
    "torchswarm.law:Separation",
    "torchswarm.law:Terms",
    "torchswarm.models.steering:Steering",
    "torchswarm.noise:Noise",
    "torchswarm.observables.base:Series",
    "torchswarm.observables.base:observable",
    "torchswarm.observables.base:particle_mean",
    "torchswarm.observables.base:split_missing",
    "torchswarm.trajectory:Trajectory",
)


def find(path):
    """The object at "module:name.attribute"."""
    module, _, name = path.partition(":")
    return functools.reduce(getattr, name.split("."), importlib.import_module(module))


def parameters_of(function):
    """The name, kind and default of each parameter. Only a plain default is written out."""
    rows = []
    for one in inspect.signature(function).parameters.values():
        if one.default is one.empty:
            default = "required"
        elif isinstance(one.default, bool | int | float | str | tuple | None):
            default = repr(one.default)
        else:
            default = "optional"
        rows.append(f"{one.name} {one.kind.name.lower()} {default}")
    return rows


def fields_of(kind):
    """The attributes that only instances of a class have."""
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "model_fields", ()))


def public_paths():
    found = [one.name for one in pkgutil.walk_packages(torchswarm.__path__, "torchswarm.") if one.ispkg]
    for name in ["torchswarm", *found, *WHOLE_MODULES]:
        module = importlib.import_module(name)
        names = getattr(module, "__all__", [])
        if name in WHOLE_MODULES:
            names = [key for key, value in vars(module).items() if getattr(value, "__module__", name) == name]
            names = [key for key in names if not key.startswith("_") and not inspect.ismodule(getattr(module, key))]
        yield from (f"{name}:{key}" for key in names)
    yield from ALSO_PUBLIC


def members_of(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchswarm")]
    names = {name for base in ours for name in vars(base) if not name.startswith(("_", "model_"))}
    return sorted(name for name in names if hasattr(kind, name))


def config_keys(section, prefix=""):
    for name, field in section.model_fields.items():
        yield prefix + name
        for inner in (field.annotation, *typing.get_args(field.annotation)):
            if isinstance(inner, type) and issubclass(inner, pydantic.BaseModel):
                yield from config_keys(inner, f"{prefix}{name}.")


def interface():
    calls, values, fields, homes, seen = {}, [], {}, set(), set()
    for path in public_paths():
        thing = find(path)
        if inspect.ismodule(thing) or not callable(thing) or not thing.__module__.startswith("torchswarm"):
            values.append(path)
            continue
        calls[path] = [] if inspect.isclass(thing) and issubclass(thing, Exception) else parameters_of(thing)
        if inspect.isclass(thing):
            homes.add(f"{thing.__module__}:{thing.__name__}")  # a pickle names a class by this
            fields[path] = fields_of(thing)
            for name in members_of(thing):
                member = getattr(thing, name)
                if not inspect.isfunction(member) and not inspect.ismethod(member):
                    values.append(f"{path}.{name}")
                elif member not in seen:  # once for all that inherit it
                    seen.add(member)
                    calls[f"{path}.{name}"] = parameters_of(member)
    commands = typer.main.get_command(app).commands
    return {
        "calls": calls,
        "values": sorted({*values, *homes}),
        "fields": {path: names for path, names in fields.items() if names},
        "flags": [f"{name} {flag}" for name, one in commands.items() for option in one.params for flag in option.opts],
        "config keys": list(config_keys(Config)),
        "model keys": [
            f"{name} {key}={value}"
            for name, kind in torchswarm.models.MODELS.items()
            for key, value in kind().describe().items()
        ],
        "presets": list(presets()),
        "observables": list(torchswarm.observables.OBSERVABLES),
    }


if __name__ == "__main__":
    print(json.dumps(interface(), indent=1))
