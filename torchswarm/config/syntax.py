"""YAML as people expect it: 1e-5 is a number, 010 is ten, and a repeated key is an error."""

import re
from typing import Any

import yaml

from torchswarm.errors import InputError
from torchswarm.io.limits import DEEPEST

MOST_VALUES = 200_000

_NUMBERS = {
    "tag:yaml.org,2002:int": r"[-+]?\d[\d_]*$",
    "tag:yaml.org,2002:float": r"[-+]?((\d[\d_]*\.?\d*|\.\d+)([eE][-+]?\d+)?|\.(inf|Inf|INF|nan|NaN|NAN))$",
}


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value in seen:
                problem = (
                    f"the key {key.value!r} appears twice" if isinstance(key.value, str) else "a key is not a name"
                )
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(key.value)
        return {str(key): value for key, value in super().construct_mapping(node, deep).items()}


_Loader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in resolvers if tag not in (*_NUMBERS, "tag:yaml.org,2002:timestamp")]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
for _tag, _pattern in _NUMBERS.items():
    _Loader.add_implicit_resolver(_tag, re.compile(_pattern), list("-+.0123456789"))
_Loader.add_constructor("tag:yaml.org,2002:int", lambda loader, node: int(node.value.replace("_", "")))


def parse_yaml(text: str, source: str) -> Any:
    """The content of a YAML text. `source` names it in an error."""
    try:
        # As text that is copied from a web page or a chat has them: no-break spaces, and a fence.
        text = re.sub(r"^```.*$", "", text.replace("\xa0", " "), flags=re.MULTILINE)
        _check_size(text, source)
        return yaml.load(text, _Loader)
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{source}{line}: {error.problem}. Correct the YAML there.") from None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, TypeError) as error:
        raise InputError(f"{source} is not YAML that can be read: {' '.join(str(error).split())}") from None


def as_numbers(value: Any) -> Any:
    """A number that was written in quotes, or a list of them. Anything else is left as it is."""
    if isinstance(value, list):
        return [as_numbers(item) for item in value]
    quoted = isinstance(value, str) and re.match(_NUMBERS["tag:yaml.org,2002:float"], value.strip())
    return parse_yaml(value, "a number") if quoted else value


def _check_size(text: str, source: str) -> None:
    """Count values and levels as they will be once aliases are expanded."""
    sizes: dict[str | None, tuple[int, int]] = {}
    stack: list[list[Any]] = [[None, 0, 0]]  # the anchor, values and levels of each collection that is open
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            stack.append([event.anchor, 1, 0])
            sizes[event.anchor] = MOST_VALUES, DEEPEST  # until it ends, an alias of it has no end
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, values, levels = stack.pop()
            sizes[anchor] = values, levels + 1
            stack[-1][1:] = stack[-1][1] + values, max(stack[-1][2], levels + 1)
        elif isinstance(event, yaml.NodeEvent):
            values, levels = sizes.get(event.anchor, (1, 0)) if isinstance(event, yaml.AliasEvent) else (1, 0)
            stack[-1][1:] = stack[-1][1] + values, max(stack[-1][2], levels)
        if stack[-1][1] > MOST_VALUES or len(stack) + stack[-1][2] > DEEPEST:
            raise InputError(
                f"{source} has over {MOST_VALUES:,} values or {DEEPEST} levels, with its aliases. Shorten it."
            )
