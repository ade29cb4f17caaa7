"""A user's model that is handed over in Python, and stands in a config where a name would."""

from __future__ import annotations

import copy
import functools
import hashlib
import inspect
import uuid
from typing import Any

import torch
from torch.nn.utils import parametrize

from torchswarm.models.base.model import Model


class Given:
    """From a class or an instance. All models that are built from an instance share a copy of its networks."""

    def __init__(self, model: Model | type[Model]) -> None:
        self.instance: Model | None = None
        if isinstance(model, Model):
            self.kind: type[Model] = parametrize.type_before_parametrizations(model)
            self.instance = copy.deepcopy(model.detached()).requires_grad_(False)
        else:
            self.kind = model

    def __str__(self) -> str:
        return self.kind.origin[0] if self.kind.origin else self.kind.name

    def __deepcopy__(self, _: Any) -> Given:
        return self

    def build(self, **values: Any) -> Model:
        return self.kind(**values) if self.instance is None else self.instance.replace(**values)

    @functools.cached_property
    def code(self) -> str:
        """All that decides its laws and is not in a config. A folder keeps this, to refuse a resume after a change."""
        weights, digest = (self.instance or self.kind()).weights(), hashlib.sha256()
        for weight in weights:
            digest.update(weight.detach().cpu().flatten().view(torch.uint8).numpy().tobytes())
        code = self.kind.origin[1] if self.kind.origin else self._methods()
        return f"{code}\n# The SHA-256 of the weights is {digest.hexdigest()}.\n" if weights else code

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
