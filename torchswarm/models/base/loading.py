"""The model that a config names: one of ours, a class in the user's own file, or one that was `Given`."""

from __future__ import annotations

import ast
import copyreg
import functools
import sys
import tokenize
import types
from pathlib import Path
from typing import Any

import cloudpickle

from torchswarm.errors import InputError, choose, in_law, listing
from torchswarm.models.base.given import Given
from torchswarm.models.base.model import Model
from torchswarm.models.base.registry import MODELS

_CLASSES: dict[bytes, type[Model]] = {}
"""Users' classes that have been pickled or unpickled, so that a copy of a model is of the same class."""


def file_of(name: Any) -> tuple[Path, str] | None:
    """The path and the class in "rule.py:Class". The class is empty in "rule.py", and any other name gives None."""
    if not isinstance(name, str):
        return None
    path, _, chosen = (name, "", "") if name.lower().endswith(".py") else name.rpartition(":")
    return (Path(path).expanduser(), chosen) if path.lower().endswith(".py") else None


def model_class(name: Any) -> type[Model]:
    """A user's file is run, as an import would run it. It need not name the class if it has only one."""
    if isinstance(name, Given):
        return name.kind
    if (found := file_of(name)) is None:
        return choose("model", name, MODELS)
    path, chosen = found
    try:
        with tokenize.open(path) as file:
            code = file.read()
    except (OSError, SyntaxError, UnicodeError) as error:
        cause = getattr(error, "strerror", "it is not Python code in UTF-8")
        raise InputError(f"cannot read the model {path}: {cause}. Check model.name.") from None
    classes = _classes_in(path.resolve(), code)
    if not classes:
        raise InputError(f"{path} has no model. Write a subclass of ts.models.Model in it.")
    if not chosen and len(classes) > 1:
        raise InputError(f"{path} has the models {listing([*classes])}. Name one, as in {path}:{[*classes][-1]}.")
    return choose("class", chosen or next(iter(classes)), classes)


@functools.cache
def _classes_in(path: Path, code: str) -> dict[str, type[Model]]:
    # The module does not stay in `sys.modules`, so its classes are pickled whole, for workers that lack the file.
    module = types.ModuleType("torchswarm_users_model")
    module.__file__, sys.modules[module.__name__] = str(path), module
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(code, path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load the model: {in_law(error)}. Mend {path}.") from error
    finally:
        sys.path.remove(str(path.parent))
        del sys.modules[module.__name__]
    classes = {
        name: kind
        for name, kind in vars(module).items()
        if isinstance(kind, type) and issubclass(kind, Model) and kind.__module__ == module.__name__
    }
    for name, kind in classes.items():
        kind.origin = f"{path}:{name}", code
        copyreg.pickle(kind, _reduce)
    return classes


def _reduce(model: Model) -> Any:
    """`pickle` names a class by its module, which nobody can import here. So the class goes along."""
    return _blank, (_pickled(type(model)),), vars(model)


def _pickled(kind: type[Model]) -> bytes:
    known = [packed for packed, one in _CLASSES.items() if one is kind]
    if known:
        return known[0]
    packed = cloudpickle.dumps(kind)
    _CLASSES[packed] = kind
    return packed


def _blank(packed: bytes) -> Model:
    if packed not in _CLASSES:
        _CLASSES[packed] = cloudpickle.loads(packed)
        copyreg.pickle(_CLASSES[packed], _reduce)
    return object.__new__(_CLASSES[packed])


def files_of(kind: type[Model]) -> dict[str, str]:
    """The code of a model from a user's file, and of the files beside it that it imports, by their names."""
    found = file_of(kind.origin[0]) if kind.origin else None
    if kind.origin is None or found is None:
        return {}
    files, unread = {found[0].name: kind.origin[1]}, [kind.origin[1]]
    while unread:
        for node in ast.walk(ast.parse(unread.pop())):
            modules = [one.name for one in node.names] if isinstance(node, ast.Import) else []
            modules += [node.module] if isinstance(node, ast.ImportFrom) and node.module else []
            for path in (found[0].with_name(f"{module}.py") for module in modules):
                if path.name not in files and path.is_file():
                    with tokenize.open(path) as file:
                        files[path.name] = file.read()
                    unread.append(files[path.name])
    return files
