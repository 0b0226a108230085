"""The kernel that makes a threshold of each window's mean and deviation, on one thread."""

from __future__ import annotations

import functools
import itertools
import math
import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base import arrays, blocks
from ..._base.array_types import AnyArray
from ..._base.blocks import Box
from ..._base.per_frame import PerFrame, select_frames
from .._portable import Portable
from .._portable.windows import noise_of_sums
from .._records import Formula
from . import jit, staging
from .formula_loops import MOST_ROUNDED, Needs, Planes, Rule, formula_loop
from .intrinsics import VECTOR
from .planes import Axis, make_walk, narrow_walk, read_only
from .row_loops import HIGH_SQUARE, LOW_SQUARE, RESULT, RUNS, STRIPE
from .windows import sums_down, window_sums

_SLAB = 2**18  # voxels of a volume whose sums across planes are held at a time
_RECORD = np.dtype([(name, float) for name in Rule._fields])
_FLOAT32 = np.empty(0, np.float32)
_FLOAT64 = np.empty(0)
_NO_ROWS = np.empty((0, 0, 0), np.float32)


class _Summing(NamedTuple):
    """How a block's windows are summed."""

    powers: tuple[int, ...]  # of the pixels, for each sum
    dtype: type
    is_exact: bool
    middle: int  # which is taken off whole numbers, so that more of their squares fit

    @classmethod
    @functools.lru_cache(maxsize=32)
    def of(cls, dtype: np.dtype, count: int, spreads: bool, is_masked: bool) -> _Summing:
        """Take int32 if every sum fits, since a vector holds twice as many of those."""
        counts = (0,) if is_masked else ()
        powers = (1, 2, *counts) if spreads else (1, *counts)
        if dtype.kind == "f":
            return cls(powers, np.float64, False, 0)
        middle = 128 if dtype == np.uint8 and spreads else 0
        largest = 256**dtype.itemsize - middle
        # A pixel less the mean must fit too, times the count.
        most = count * largest**2 if spreads else 2 * count * largest
        if most < 2**31:
            return cls(powers, np.int32, True, middle)

        # The squares of 16 bits fit if their two halves are summed apart.
        if dtype.itemsize == 2 and 2 * count * largest < 2**31:
            return cls((1, LOW_SQUARE, HIGH_SQUARE, *counts), np.int32, True, 0)
        return cls(powers, np.float64, most < 2**52, 0)


def window_formula(
    block: np.ndarray,
    mask: np.ndarray | None,
    size: Sequence[int],
    border: str,
    core: Box,
    formula: Formula,
    compare: bool,
    out: np.ndarray | None = None,
) -> AnyArray:
    """Return each window's threshold by a `Formula`, or whether its pixel is above that."""
    block = arrays.to_native(block)
    if staging.is_extended(block):
        return Portable().window_formula(block, mask, size, border, core, formula, compare)
    like = _FLOAT32 if block.dtype == np.float32 else _FLOAT64
    if block.itemsize > 2:  # wide integers share the loop of float64
        block = block.astype(like.dtype, copy=False)
    if out is None:
        out = np.empty(blocks.box_shape(core), bool if compare else like.dtype)

    frames = len(block)
    axes = list(map(Axis, block.shape, size, core))[1:]
    long = [axis for axis in axes if axis.length > 1]  # an axis of one pixel changes no mean
    axes = [Axis.untouched()] * (2 - len(long)) + long
    *earlier, down, across = axes
    count = math.prod([axis.width for axis in long])
    summing = _Summing.of(block.dtype, count, formula.needs_deviation, mask is not None)
    rule = _make_rule(formula, summing, count, sum(size))
    decider = _Decider(down, across, border, summing, like, compare)

    shape = frames, *[axis.length for axis in axes]
    pixels = read_only(block, shape)
    masks = None if mask is None else read_only(mask, shape)
    powers = [(power, rule.shift, rule.scale) for power in summing.powers]
    terms = _tabulate(powers, frames, summing.dtype)
    results = out.reshape(frames, *[axis.wanted for axis in axes])
    if not earlier:
        decider.decide(pixels, pixels[None], masks, terms, rule, results)
        return out
    for frame in range(frames):
        own_rule = Rule(*(select_frames(number, frame) for number in rule))
        own_mask = None if masks is None else masks[frame]
        own_terms = terms[:, frame]
        _decide_volume(
            pixels[frame], own_mask, earlier, own_terms, own_rule, decider, results[frame]
        )
    return out


def _decide_volume(
    pixels: np.ndarray,
    mask: np.ndarray | None,
    axes: Sequence[Axis],
    terms: np.ndarray,
    rule: Rule,
    decider: _Decider,
    out: np.ndarray,
) -> None:
    """Sum along the axes before the last two, a slab at a time, and then decide on its planes."""
    first, *others = axes
    length, *rest = pixels.shape
    summing = decider.summing
    # Sums that are not exact start afresh for each slab.
    thickness = max(_SLAB // math.prod(rest), 1 if summing.is_exact else first.width)
    lines = pixels.reshape(1, length, -1)
    masks = None if mask is None else mask.reshape(lines.shape)
    slabs = sums_down(
        lines, masks, terms[:, None].copy(), first, decider.border, thickness, summing.is_exact
    )
    cores = pixels[tuple(axis.core for axis in axes)]
    for top, sums in zip(itertools.count(0, thickness), slabs):
        if others:
            sums = sums.reshape(-1, *rest)
            every = Axis.untouched(len(sums)), *others, *map(Axis.untouched, rest[-2:])
            size = [axis.width for axis in every]
            core = tuple(axis.core for axis in every)
            sums = window_sums(sums, size, decider.border, core)

        # The loop sums these sums over the last two axes, as they are.
        own = read_only(cores[top : top + thickness], (-1, *rest[-2:]))
        as_they_are = _tabulate([(1, 0, 1)] * len(terms), len(own), summing.dtype)
        results = out[top : top + thickness].reshape(-1, *out.shape[-2:])
        decider.decide(
            own, read_only(sums, (len(terms), *own.shape)), None, as_they_are, rule, results
        )


class _Decider(NamedTuple):
    """What the loop needs to know of the last two axes."""

    down: Axis
    across: Axis
    border: str
    summing: _Summing
    like: np.ndarray  # has the dtype of a threshold
    compare: bool

    def decide(
        self,
        pixels: np.ndarray,
        summed: np.ndarray,
        masks: np.ndarray | None,
        terms: np.ndarray,
        rule: Rule,
        out: np.ndarray,
    ) -> None:
        """Run the loop on some planes, whose terms are to be summed over each window."""
        down, across, border, summing, like, compare = self
        walk = make_walk(down, across, border)
        sums = len(terms)
        is_exact = summing.is_exact
        if not is_exact:
            walk = narrow_walk(walk, np.dtype(summing.dtype).itemsize)
        # Each sum has a row of zeros before its own.
        depth = 1 + (RESULT + 1 if is_exact else STRIPE + min(down.width, down.wanted))
        length = ((walk.step + walk.width) // VECTOR + 2) * VECTOR  # in any dtype
        scratch = jit.make_rows(sums * depth, length, summing.dtype).reshape(sums, depth, -1)

        # Only the parts of the formula that it uses are compiled into the loop.
        splits = HIGH_SQUARE in summing.powers
        decays = np.count_nonzero(rule.decay) > 0
        spreads = splits or 2 in summing.powers
        needs = Needs(
            spreads=spreads or None,
            splits=splits or None,
            counts=0 in summing.powers or None,
            roots=bool(np.count_nonzero(rule.root)) or None,
            decays=bool(decays) or None,
            floats=not is_exact or None,
            compares=compare or None,
        )

        # A mask is screened in float32 first, if the sums are narrow enough for that to pay.
        is_float32 = spreads and like is _FLOAT32 and across.width < MOST_ROUNDED
        is_narrow = summing.dtype is np.int32 or is_float32
        screens = bool(compare and is_narrow and not decays)
        rounded = _NO_ROWS
        if screens and not is_exact:
            rounded = jit.make_rows(3 * RUNS, length, np.float32).reshape(3, RUNS, -1)

        rules = _tabulate([rule], len(out), float).view(_RECORD).ravel()
        planes = Planes(pixels, summed, masks, terms, rules)
        formula_loop(needs, is_exact, screens)(planes, walk, scratch, rounded, like, out)


def _make_rule(formula: Formula, summing: _Summing, count: int, steps: int) -> Rule:
    """Return a formula as the loop takes it, for windows of `count` pixels."""
    shift = float(summing.middle)
    scale = 1.0
    noise = 0.0
    if not summing.is_exact:
        shift = formula.anchor * formula.scale
        scale = formula.scale
        noise = noise_of_sums(steps, sys.float_info.epsilon)
    return Rule(
        constant=formula.constant,
        factor=formula.mean - 1,
        deviation=formula.deviation,
        product=formula.product,
        root=formula.root,
        decay=formula.decay,
        rate=formula.rate,
        flip=0 if formula.flip is None else formula.flip,
        sign=1 if formula.flip is None else -1,
        shift=shift,
        scale=scale,
        noise=noise,
        area=count,
    )


def _tabulate(rows: Sequence[Sequence[PerFrame]], frames: int, dtype: type) -> np.ndarray:
    """Return (rows, frames, columns) numbers, given one for all frames or one for each."""
    if np.ndarray not in map(type, itertools.chain(*rows)):
        return np.array(rows, dtype)[:, None].repeat(frames, axis=1)
    table: np.ndarray = np.empty((len(rows), frames, len(rows[0])), dtype)
    for place, row in zip(table, rows, strict=True):
        for column, number in enumerate(row):
            place[:, column] = number
    return table
