"""What the catalogue says of a method, and what a method takes and gives."""

import functools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from ..._base import checks
from ..._base.annotations import Integer
from ..._base.array_types import Array
from ..._base.blocks import Edges, Offsets
from ..._base.checks import MAX_CLASSES
from ..._base.levels import Levels
from ..._base.rows import RowsFor
from ..._dispatch.frames import Pairs, Visit
from .table import LevelTable

T = TypeVar("T")
Options: TypeAlias = Mapping[str, object]
# What a local method has chosen for itself, and what it makes of its result, for each frame.
Chosen: TypeAlias = Mapping[str, Sequence[str | float]]
Verdict: TypeAlias = Mapping[str, Sequence[float | None]]
Check: TypeAlias = Callable[[str, object], object]  # of an option, given its name and its value


@dataclass(frozen=True)
class Option:
    """An argument of a method, and so a flag of its command."""

    default: str | float | None
    help: str
    check: Check | None = None  # None if it depends on the image
    choices: Collection[str] = ()
    step: float | None = None  # of a control, where the size of the default does not suggest it
    # Where `check` is None, these refuse what they can before any image is read. The second
    # takes the number of the image's axes as its third argument.
    screen: Check | None = None
    check_axes: Callable[[str, object, int], object] | None = None

    def check_value(self, name: str, value: object) -> object:
        """Return a value in the form that the method takes, or say what is wrong with it."""
        if self.choices:
            value = checks.choice(name, value, self.choices)
        return value if self.check is None else self.check(name, value)


def number(low: float, high: float = float("inf"), *, above: bool = False) -> Callable[..., float]:
    """Return the check of a number's range."""
    return functools.partial(checks.number, low=low, high=high, above=above)


def integer(low: int, high: float = float("inf")) -> Callable[..., int]:
    """Return the check of an integer's range."""
    return functools.partial(checks.integer, low=low, high=high)


def optional(check: Check) -> Check:
    """Return a check that also lets None through."""
    return lambda name, value: None if value is None else check(name, value)


def call_method(name: str, function: Callable[..., T], argument: object, options: Options) -> T:
    """Call a function that has been registered as a method, and put its name to any error."""
    try:
        with np.errstate(all="ignore"):  # an empty class or window may well divide by 0
            return function(argument, **options)
    except Exception as error:
        error.add_note(f"This was raised by the method {name!r}.")
        raise


FAILED = -1  # the level that a global method gives where it finds no threshold

# The dispatcher checks this one.
MAX_LEVELS = Option(checks.DEFAULT_LEVELS, "bins for floats and wide integers")
CLASSES = Option(2, "2 writes a 0/255 mask, more write class means", integer(2, MAX_CLASSES))


class Source(Protocol):
    """What a global method counts: `Frames`, which describes the members, or `HistogramSource`."""

    is_batch: bool
    is_long: tuple[bool, ...]

    @property
    def rows_for(self) -> RowsFor: ...
    @property
    def hand_back(self) -> Callable[[Array], Array]: ...
    def __len__(self) -> int: ...
    def __getitem__(self, frames: slice) -> Self: ...
    def name(self, frames: set[int]) -> str: ...
    def levels(self, max_levels: Integer) -> Levels: ...
    def relabel(self, levels: Levels, table: np.ndarray) -> Self: ...
    def each_table(
        self, levels: Levels, pairs: Pairs, visit: Visit[T], on_host: bool = True
    ) -> list[T]: ...


class Choice(NamedTuple):
    """What a global method returns in place of a level, if it can tell that it only split noise."""

    level: Array
    is_noise: Array


class Fit(Protocol):
    """What a local method makes of some frames."""

    @property
    def tiles(self) -> tuple[Edges, np.ndarray] | None:
        """If the method has tiles: their edges, and which of each frame's were trusted."""

    @property
    def chosen(self) -> Chosen:
        """The options that the method chose for itself, if any, with a value for each frame."""

    @property
    def verdict(self) -> Verdict:
        """What the method makes of its own result, if anything, with a value for each frame."""

    def surface(self) -> Array:
        """Return each pixel's threshold, with the frames first."""

    def above(self) -> Array:
        """Return ``image > surface``, without storing the surface."""


@dataclass(frozen=True)
class Method:
    """One entry of the catalogue.

    Attributes
    ----------
    kind : {"histogram", "pairs", "local"}
        What it looks at. The first two are global.
    run : callable
        A global method's takes a `LevelTable` and its options, and returns a level for each row, or
        `FAILED`, or a `Choice`. A local method's takes `Frames` and its options, and returns a
        `Fit`.
    is_sequential : bool
        It goes step by step, and so needs its table on the host.
    ignores_gaps : bool
        It reads levels from ``table.index`` alone, so empty ones may be left out.
    may_split_nothing : bool
        A threshold at the maximum or above is meant, and leaves no foreground.
    needs_compiling : bool
        Its portable kernels are so slow that even a small job should not take them.
    outliers : {"pull", "kept", "left out"}
        What a few far pixels do to a global method. They may *pull* its threshold anywhere, which
        is checked by deciding again without them. If they are simply *kept*, they either take the
        threshold or hardly move it. A method on a coarse table has them *left out*.
    trials : mapping, optional
        If learning is to try the method: the values that are worth trying of some of its options.
    check_together : callable, optional
        Takes all the options, and refuses those that contradict each other.
    offsets : callable, optional
        A method of pairs has this. It takes which axes are longer than 1, and the options, and
        returns the steps from a pixel to the neighbours that it is paired with.
    own_tables : callable, optional
        Takes a `Source`, its levels, those offsets and the options. It returns the tables of all
        frames if one count cannot give them, and otherwise None.
    curves : callable, optional
        Takes what `run` does, and returns named curves to draw in the place of the histogram. The
        first is the score, and one that is named "score" has no unit.
    several : callable, optional
        Takes a table of one row, ``classes``, the options and `several_options`, and returns
        ascending levels.
    """

    name: str
    kind: Literal["histogram", "pairs", "local"]
    summary: str
    run: Callable[..., Any]
    options: Mapping[str, Option] = field(default_factory=dict)
    title: str = ""
    is_sequential: bool = False
    ignores_gaps: bool = False
    may_split_nothing: bool = False
    needs_compiling: bool = False
    outliers: Literal["pull", "kept", "left out"] = "kept"
    trials: Mapping[str, Sequence[object]] | None = None
    check_together: Callable[..., None] | None = None
    offsets: Callable[..., Offsets] | None = None
    own_tables: Callable[..., Iterator[LevelTable] | None] | None = None
    curves: Callable[..., Mapping[str, Array]] | None = None
    several: Callable[..., np.ndarray] | None = None
    several_options: Mapping[str, Option] = field(default_factory=dict)

    @functools.cached_property
    def defaults(self) -> Options:
        """The method's options, when none is given."""
        return {
            name: option.check_value(name, option.default) for name, option in self.options.items()
        }

    def check_options(self, given: Options, several: bool = False) -> Options:
        """Check some options, and return them with the defaults of all the others.

        A call for `several` thresholds also takes ``classes`` and the `several_options`.
        """
        if not (given or several):
            return self.defaults

        known = dict(self.options)
        options = dict(self.defaults)
        if several:
            extra = {"classes": CLASSES, **self.several_options}
            known = extra | known
            options |= {name: option.default for name, option in extra.items()}

        for name, value in given.items():
            if name not in known:
                raise TypeError(
                    f"method {self.name!r} has no option {name}={value!r}; it takes "
                    f"{', '.join([*known, 'max_levels'])}"
                )
            options[name] = known[name].check_value(name, value)
        if self.check_together:
            self.check_together(**options)
        return options
