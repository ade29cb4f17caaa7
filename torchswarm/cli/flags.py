"""The options of the commands that read a recording."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from torchswarm.io.options import ReadOptions


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command a flag for each of the `ReadOptions`. Those that are used reach it as the dict `read`."""

    @functools.wraps(command)
    def run(**given: Any) -> None:
        read = {name: value for name in ReadOptions.model_fields if (value := given.pop(name)) not in (None, False)}
        command(**given, read=read)

    flags = []
    for name, field in ReadOptions.model_fields.items():
        option, switch = typer.Option(f"--{name.replace('_', '-')}", help=field.description), field.annotation is bool
        annotation: Any = Annotated[bool, option] if switch else Annotated[str | None, option]
        flags.append(
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=False if switch else None, annotation=annotation
            )
        )
    own = [one for one in inspect.signature(command, eval_str=True).parameters.values() if one.name != "read"]
    run.__signature__ = inspect.Signature([*own, *flags])  # type: ignore[attr-defined]
    run.__annotations__ = {one.name: one.annotation for one in (*own, *flags)}
    return run
