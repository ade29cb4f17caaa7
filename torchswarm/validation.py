"""Settings that pydantic checks, with faults explained in our own words."""

from __future__ import annotations

import typing
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

import pydantic
from pydantic import BeforeValidator, Field

from torchswarm.errors import InputError, unknown


def _not_yes_or_no(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def listed(value: Any) -> Any:
    return [name.strip() for name in value.split(",")] if isinstance(value, str) else value


Whole = Annotated[int, BeforeValidator(_not_yes_or_no), Field(ge=0, lt=2**63)]
Count = Annotated[Whole, Field(ge=1)]
Number = Annotated[float, BeforeValidator(_not_yes_or_no), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Names = Annotated[list[str], BeforeValidator(listed)]


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True)


S = TypeVar("S", bound=Section)


def validated(root: type[S], content: Mapping[str, Any]) -> S:
    """The section that the content describes, or an `InputError` for its first fault."""
    try:
        return root.model_validate(content)
    except pydantic.ValidationError as error:
        raise _explain(error, root) from None


def _explain(error: pydantic.ValidationError, root: type[Section]) -> InputError:
    fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    *parents, key = path = [str(part) for part in fault["loc"]]
    if fault["type"] == "extra_forbidden":
        section: Any = root
        for parent in parents:
            section = (
                _section_in(section.model_fields[parent].annotation) if parent in section.model_fields else section
            )
        return unknown("key", ".".join(path), _keys(section, "".join(f"{parent}." for parent in parents), key))
    path = [part for part in path if "[" not in part]  # pydantic names the branches of a union too
    if fault["type"] == "missing":
        return InputError(f"{'.'.join(path)} is missing. Add it to the config.")
    reason = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if fault["type"] == "model_type":
        reason = "should be a section of keys and values"
    return InputError(f"{'.'.join(path)} {reason}, not {fault['input']!r:.200}.")


def _section_in(annotation: Any) -> Any:
    """The section that a field holds, perhaps inside a list or a dict."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_section_in, typing.get_args(annotation))), None)


def _keys(section: Any, prefix: str, wanted: str) -> list[str]:
    """The section's keys, and the one in a subsection that the user may have meant: `run.steps` for `steps`."""
    inner = {name: _section_in(field.annotation) for name, field in section.model_fields.items()}
    deeper = [f"{name}.{wanted}" for name, part in inner.items() if part and wanted in part.model_fields]
    return [prefix + name for name in (*inner, *deeper)]
