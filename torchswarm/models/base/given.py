"""A user's model that is handed over in Python, and stands in a config where a name would."""

from __future__ import annotations

import contextlib
import copy
import functools
import hashlib
import inspect
import uuid
from typing import Any

import torch
from torch.nn.utils import parametrize

from torchswarm.models.base.construction import built, call_of, class_attributes, own_defaults
from torchswarm.models.base.digests import digest
from torchswarm.models.base.model import Model

MODES = "# The digest of its modes and of its class's constants is "
"""This begins the last line of a `Given`'s code. The folders of earlier releases lack that line."""


class Given:
    """From a class or an instance. All models that are built from an instance share a copy of its networks."""

    def __init__(self, model: Model | type[Model]) -> None:
        self.instance: Model | None = None
        if isinstance(model, Model):
            self.kind: type[Model] = parametrize.type_before_parametrizations(model)
            values = {name: one.detach().cpu().double() for name, one in model.continuous().items()}
            self.instance = copy.deepcopy(model.replace(**values)).requires_grad_(False)
        else:
            self.kind = model

    def __str__(self) -> str:
        return self.kind.origin[0] if self.kind.origin else self.kind.name

    def __deepcopy__(self, _: Any) -> Given:
        return self

    def build(self, **values: Any) -> Model:
        if self.instance is None:
            return built(self.kind, values)
        own = self.instance.describe()
        return self.instance.replace(**{key: one for key, one in values.items() if key not in own or one != own[key]})

    @functools.cached_property
    def undescribed(self) -> dict[str, str]:
        """What a config cannot hold of the instance, with its mode."""
        if self.instance is None:
            return {}
        resting = _in_eval_mode(self.instance)
        switched = resting and resting != _in_eval_mode(call_of(self.instance).trial(self.kind))
        return self.instance.undescribed() | ({"eval mode": digest(resting)} if switched else {})

    @functools.cached_property
    def code(self) -> str:
        """All that decides its laws and is not in a config. A folder keeps this, to refuse a resume after a change."""
        code, model = self.kind.origin[1] if self.kind.origin else self._methods(), self.instance
        if model is None:
            with contextlib.suppress(TypeError):  # it needs arguments, and those are in the config
                model = self.kind()
        if model is not None and (weights := model.weights()):
            numbers = b"".join(one.detach().cpu().flatten().view(torch.uint8).numpy().tobytes() for one in weights)
            code += f"\n# The SHA-256 of the weights is {hashlib.sha256(numbers).hexdigest()}.\n"
        if self.instance is not None:
            arguments = own_defaults(self.kind).keys() - self.kind.keys()
            own = {name: value for name, value in self.instance.identity().items() if name in arguments - {"name"}}
            own |= self.instance.undescribed()
            code += "".join(f"\n# Its {name} is {value}.\n" for name, value in own.items())
        resting = [] if model is None else _in_eval_mode(model)
        return f"{code}\n{MODES}{digest([resting, class_attributes(self.kind)])}.\n"

    def _methods(self) -> str:
        """Python finds the source of a notebook's functions, but not that of its classes."""
        own = [
            kind
            for kind in self.kind.mro()
            if issubclass(kind, Model) and not kind.__module__.startswith("torchswarm.")
        ]
        try:
            methods = [inspect.getsource(one) for kind in own for one in vars(kind).values() if inspect.isfunction(one)]
        except OSError:
            return f"# The code of {self.kind.__name__} is not known, so it differs from any other: {uuid.uuid4()}\n"
        return "\n".join([f"class {self.kind.__name__}:", *methods])


def _in_eval_mode(model: Model) -> list[str]:
    return [name for name, one in model.named_modules() if not one.training]
