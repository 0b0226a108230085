"""Finding out what a function of a window computes, by running it on symbols in place of arrays.

The record has two uses. If the result is ``a + b·mean + c·std + d·mean·std``, as those of Niblack,
Sauvola and their kin are, one kernel sums the windows and decides. Any other record becomes a plain
formula of each pixel, which a backend can compile into one loop.
"""

from __future__ import annotations

import functools
import math
import numbers
import operator
import zlib
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NoReturn, TypeAlias

from ..._base.per_frame import PixelFormula

# The coefficient of each term, by its powers of the mean and of the deviation.
Polynomial: TypeAlias = dict[tuple[int, int], float]

_VARIABLES = {"mean": (1, 0), "std": (0, 1)}

# The functions that every backend can compile.
_COMPILED = frozenset(
    [
        "abs",
        "sqrt",
        "exp",
        "log",
        "log1p",
        "log2",
        "log10",
        "tanh",
        "floor",
        "ceil",
        "round",
        "minimum",
        "maximum",
        "hypot",
        "pow",
        "where",
    ]
)
# These look past a pixel, so their result would depend on how an image is cut up.
_NOT_ELEMENTWISE = frozenset(
    [
        "mean",
        "std",
        "var",
        "median",
        "percentile",
        "quantile",
        "ptp",
        "sum",
        "prod",
        "min",
        "max",
        "any",
        "all",
        "argmin",
        "argmax",
        "sort",
        "cumsum",
        "cumulative_sum",
        "roll",
        "flip",
        "diff",
    ]
)
_CONSTANTS = {"e": math.e, "pi": math.pi, "inf": math.inf, "nan": math.nan}


class NotElementwiseError(ValueError):
    """A function of a window has called something that joins several pixels."""


class Trace:
    """The record of one run: the statistics that were read, the numbers, and a line for each step.

    Numbers become arguments of the formula, so that another value of an option compiles nothing.
    """

    def __init__(self) -> None:
        self.statistics: list[str] = []
        self.numbers: list[float] = []
        self._lines: list[str] = []

    def read(self, statistic: str) -> Symbol:
        """Return the symbol of one of a window's statistics."""
        self.statistics.append(statistic)
        polynomial = {_VARIABLES[statistic]: 1.0} if statistic in _VARIABLES else None
        return Symbol(self, f"window_{statistic}", polynomial)

    def record(self, pattern: str, *operands: object) -> Symbol:
        """Add a step, given its Python with a pair of braces for each operand."""
        name = f"step_{len(self._lines)}"
        code = pattern.format(*map(self._name, operands))
        self._lines.append(f"{name} = {code}")
        return Symbol(self, name, None)

    def source(self, result: Symbol) -> str:
        """Return the arguments and the body of the formula that gives a symbol."""
        arrays = [f"window_{statistic}" for statistic in self.statistics]
        scalars = [f"number_{k}" for k in range(len(self.numbers))]
        head = f"(xp, {', '.join(arrays + scalars)}):"
        return "\n    ".join([head, *self._lines, f"return {result.name}"])

    def _name(self, operand: object) -> str:
        """Return what the formula calls a symbol or a number. Nothing else can be traced."""
        if isinstance(operand, Symbol):
            return operand.name
        if not isinstance(operand, numbers.Real):
            raise TypeError(f"{type(operand).__name__} cannot be traced")
        self.numbers.append(float(operand))
        return f"number_{len(self.numbers) - 1}"


@functools.cache
def make_formula(source: str) -> PixelFormula:
    """Turn a trace's source into a function. The source, being text, can travel to any worker."""
    name = f"formula_{zlib.crc32(source.encode()):08x}"  # compiled code is known by its name
    names: dict[str, Any] = {"__name__": "traced"}
    exec(f"def {name}{source}", names)  # which holds only names that `Trace` has made up
    return names[name]


class Symbol:
    """Stands for an array of floats or of bools. Whatever cannot be recorded raises an error."""

    __array_ufunc__ = None  # so that a NumPy scalar leaves the arithmetic to us

    def __init__(self, trace: Trace, name: str, polynomial: Polynomial | None) -> None:
        self.trace = trace
        self.name = name
        self.polynomial = polynomial  # if it is one of the mean and the deviation
        self.is_bool = False

    def __bool__(self) -> NoReturn:
        raise TypeError("a branch on pixels cannot be traced")

    def __getattr__(self, name: str) -> NoReturn:
        _refuse(name)

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("a symbol has no pixels")

    def __array_function__(self, function: Callable[..., object], *_: object) -> NoReturn:
        _refuse(function.__name__)

    def __neg__(self) -> Symbol:
        return _arithmetic("*", self, -1)

    def __abs__(self) -> Symbol:
        return _call("abs", self)

    def __invert__(self) -> Symbol:
        return _logic("~{}", self)

    def __pow__(self, exponent: object) -> Symbol:
        # NumPy takes the same two short cuts.
        if isinstance(exponent, numbers.Real) and exponent == 2:
            return _arithmetic("*", self, self)
        if isinstance(exponent, numbers.Real) and exponent == 0.5:
            return _call("sqrt", self)
        return _call("pow", self, exponent)

    def __rpow__(self, base: object) -> Symbol:
        return _call("pow", base, self)


def _refuse(name: str) -> NoReturn:
    """Raise the error for a function or an attribute that has no symbolic form."""
    if name in _NOT_ELEMENTWISE:
        raise NotElementwiseError(name)
    raise AttributeError(name)


def _record(pattern: str, *operands: object) -> Symbol:
    """Add a step to the trace that its operands belong to."""
    symbol = next(operand for operand in operands if isinstance(operand, Symbol))
    return symbol.trace.record(pattern, *operands)


def _is_bool(operand: object) -> bool:
    """Test for the symbol of a comparison."""
    return isinstance(operand, Symbol) and operand.is_bool


def _arithmetic(sign: str, left: object, right: object) -> Symbol:
    """Record a sum, a difference, a product or a quotient."""
    if _is_bool(left) and _is_bool(right):
        raise TypeError("libraries differ in their arithmetic on bools")
    result = _record(f"{{}} {sign} {{}}", left, right)
    result.polynomial = _combine(sign, _as_polynomial(left), _as_polynomial(right))
    return result


def _compare(sign: str, left: object, right: object) -> Symbol:
    """Record a comparison."""
    result = _record(f"{{}} {sign} {{}}", left, right)
    result.is_bool = True
    return result


def _logic(pattern: str, *operands: object) -> Symbol:
    """Record an operation on the results of comparisons."""
    if not all(map(_is_bool, operands)):
        raise TypeError("only comparisons can be joined by & and |")
    result = _record(pattern, *operands)
    result.is_bool = True
    return result


def _call(name: str, *operands: object) -> Any:
    """Record a function of `xp`."""
    values = operands[1:] if name == "where" else operands
    if any(map(_is_bool, values)):
        raise TypeError(f"{name} of bools cannot be traced")
    return _record(f"xp.{name}({', '.join(['{}'] * len(operands))})", *operands)


def _as_polynomial(operand: Any) -> Polynomial | None:
    """Return a symbol's polynomial if it has one, or a number as a constant one."""
    return operand.polynomial if isinstance(operand, Symbol) else {(0, 0): float(operand)}


def _combine(sign: str, left: Polynomial | None, right: Polynomial | None) -> Polynomial | None:
    """Return the sum, difference, product or quotient of two polynomials, if that is one too."""
    if left is None or right is None:
        return None
    if sign == "/":
        divisor = right.get((0, 0), 0.0)
        if len(right) > 1 or divisor == 0:
            return None
        return {powers: coefficient / divisor for powers, coefficient in left.items()}

    terms: Polynomial = defaultdict(float)
    if sign == "*":
        for (left_mean, left_std), a in left.items():
            for (right_mean, right_std), b in right.items():
                terms[left_mean + right_mean, left_std + right_std] += a * b
    else:
        terms |= left
        for powers, coefficient in right.items():
            terms[powers] += coefficient if sign == "+" else -coefficient
    return dict(terms)


def _add_operators() -> None:
    """Give `Symbol` the operators that differ only in their sign."""
    for name, sign in {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}.items():
        setattr(Symbol, f"__{name}__", lambda a, b, sign=sign: _arithmetic(sign, a, b))
        setattr(Symbol, f"__r{name}__", lambda a, b, sign=sign: _arithmetic(sign, b, a))
    comparisons = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
    for name, sign in comparisons.items():
        setattr(Symbol, f"__{name}__", lambda a, b, sign=sign: _compare(sign, a, b))
    for name, pattern in {"and": "{} & {}", "or": "{} | {}"}.items():
        setattr(Symbol, f"__{name}__", lambda a, b, pattern=pattern: _logic(pattern, a, b))


_add_operators()


def _clip(x: object, min: object = None, max: object = None) -> object:
    """Record the standard's `clip`, whose arguments have these names."""
    if min is not None:
        x = _call("maximum", x, min)
    if max is not None:
        x = _call("minimum", x, max)
    return x


# The standard's other names for what can be recorded.
_SYNONYMS: dict[str, Callable[..., object]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "square": lambda x: x * x,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "logical_and": operator.and_,
    "logical_or": operator.or_,
    "logical_not": operator.invert,
    "clip": _clip,
}


class SymbolicNamespace:
    """The ``xp`` of a window of symbols."""

    def __getattr__(self, name: str) -> object:
        if name in _COMPILED:
            return functools.partial(_call, name)
        if name in _SYNONYMS:
            return _SYNONYMS[name]
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        _refuse(name)
