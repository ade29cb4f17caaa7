"""What the values that write code have in common. A law computes with them as it does with tensors."""

from __future__ import annotations

import math
from typing import Any, NoReturn


class NotTraceableError(TypeError):
    """A law did something that `ops` does not offer."""


class Traced:
    """A subclass has the arithmetic, the comparisons, `select`, `log`, `exp`, `floor` and `lift`."""

    def __pow__(self: Any, power: Any) -> Any:
        if not isinstance(power, int | float) or power != int(power):
            return (self.log() * power).exp()
        if power <= 0:
            return 1.0 / self**-power if power else self.lift(1.0)
        if power == 1:
            return self
        half = (self * self) ** (power // 2)
        return half * self if power % 2 else half

    def __rpow__(self: Any, base: float) -> Any:
        return (self * math.log(base)).exp()

    def __mod__(self: Any, divisor: Any) -> Any:
        return self - divisor * (self / divisor).floor()

    def __bool__(self) -> NoReturn:
        raise NotTraceableError("a law cannot branch on a value: use ops.where")

    def clamp(self: Any, min: Any = None, max: Any = None) -> Any:
        """As in torch, a NaN stays a NaN."""
        low = self if min is None else (self < min).select(min, self)
        return low if max is None else (low > max).select(max, low)


def require_number(value: Any) -> None:
    if not isinstance(value, int | float):
        raise NotTraceableError(f"a law cannot use a {type(value).__name__}: declare it as a parameter")
