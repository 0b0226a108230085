"""The windows of one row of a plane: down the columns, and then along the row.

There are two ways. `slide` adds what enters a window and takes off what leaves, which is exact
for whole numbers. `join_down` and `along` never subtract, so they serve extremes, and keep a
float's error of rounding in its own window.

An argument that may be None says what is compiled in. Those that these helpers share are:

pixels, mask
    Pointers to the first pixel of the plane, and of its mask.
term
    Points to the numbers that make ``(pixel * scale - shift) ** power`` of a pixel that counts.
highest
    Whether to take the maximum or the minimum, or None for the sum.
"""

from typing import NamedTuple

from numba import uint32

from .intrinsics import Pointer, ahead, as_item, item_bits, no_overlap, widest_vectors
from .jit import helper

# The rows of a scratch array after its line. Some are pairs, so that no pass writes what it reads.
SPARE = 1
RESULT = 2
NEUTRAL = 3
TOTALS = 4
RUNS = 6
STRIPE = 8

# The numbers of a term
POWER = 0
SHIFT = 1
SCALE = 2

# As a power, these stand for the two halves of the square of 16 bits.
LOW_SQUARE = 3
HIGH_SQUARE = 4


class Strip(NamedTuple):
    """Some columns of a plane's core, and the windows around them."""

    rows: Pointer  # which the windows cover, in order
    columns: Pointer
    height: int  # of a window
    width: int
    length: int  # the rows of the core
    breadth: int  # and its columns in this strip
    start: int  # where the first window begins, which may be outside the plane
    first: int  # from here to there, the line that the windows cover lies inside the plane
    stop: int
    stride: int  # the plane's width
    pitch: int  # and the scratch array's


@helper
def fill_margins(line: Pointer, strip: Strip) -> None:
    """Continue a line beyond the plane's border."""
    first = strip.first
    stop = strip.stop
    for j in range(first):
        line[j] = line[strip.columns[j] - strip.start]
    for j in range(stop, strip.breadth + strip.width - 1):
        line[j] = line[strip.columns[j] - strip.start]


@helper
def _raise_to_power(
    value: float, power: int, pixels: Pointer, mask: Pointer, j: int, like: Pointer
) -> float:
    """Return a power of the jth pixel's value if it counts, in the dtype of a pointer."""
    term = as_item(like, value * value if power == 2 else value)
    if item_bits(pixels) == 16 and item_bits(like) == 32 and power >= LOW_SQUARE:
        half = uint32(value * value) >> uint32(16 if power == HIGH_SQUARE else 0)
        term = as_item(like, half & uint32(0xFFFF))
    if mask is not None:
        term = as_item(like, 1) if power == 0 else term
        term = term if mask[j] else as_item(like, 0)
    return term


@helper
def slide(
    pixels: Pointer, mask: Pointer, term: Pointer, strip: Strip, y: int, line: Pointer
) -> None:
    """Move a line of the columns' sums on to the core's row y. The term's scale is taken as 1."""
    widest_vectors()
    no_overlap()
    sums = ahead(line, strip.first)
    count = strip.stop - strip.first
    power = term[POWER]
    shift = term[SHIFT]
    corner = strip.start + strip.first
    if y == 0:
        for j in range(count):
            sums[j] = 0

    # The first row adds up a whole window. Each later one adds one row, and takes one off.
    for k in range(y + strip.height - 1 if y else 0, y + strip.height):
        new = corner + strip.rows[k] * strip.stride
        old = corner + strip.rows[y - 1] * strip.stride if y else new
        for j in range(count):
            entering = as_item(sums, pixels[new + j] - shift)
            entering = _raise_to_power(entering, power, pixels, mask, new + j, sums)
            leaving = as_item(sums, pixels[old + j] - shift)
            leaving = _raise_to_power(leaving, power, pixels, mask, old + j, sums)
            sums[j] += entering - leaving if y else entering


@helper
def _join_two(a: float, b: float, highest: bool | None) -> float:
    """Return the sum of two numbers, or the higher or the lower of them."""
    if highest is None:
        return a + b
    if highest:
        return a if a > b else b
    return a if a < b else b


@helper
def _join(a: Pointer, b: Pointer, highest: bool | None, count: int, out: Pointer) -> None:
    """Join two lines item by item."""
    widest_vectors()
    no_overlap()
    for j in range(count):
        out[j] = _join_two(a[j], b[j], highest)


@helper
def _take(
    pixels: Pointer,
    mask: Pointer,
    term: Pointer,
    before: Pointer,
    highest: bool | None,
    count: int,
    out: Pointer,
) -> None:
    """Join a row of pixels to what was there before."""
    widest_vectors()
    no_overlap()
    for j in range(count):
        value = pixels[j]
        if term is not None:
            scaled = as_item(out, value * term[SCALE] - term[SHIFT])
            value = _raise_to_power(scaled, term[POWER], pixels, mask, j, out)
        out[j] = _join_two(before[j], value, highest)


@helper
def join_along(strip: Strip, highest: bool | None, scratch: Pointer, out: Pointer) -> None:
    """Join the windows along the scratch's line, where a running result cannot use vectors.

    Each pass doubles the reach.
    """
    width = strip.width
    pitch = strip.pitch
    size = strip.breadth + strip.width
    line = scratch
    spare = ahead(scratch, SPARE * pitch)
    total = ahead(scratch, NEUTRAL * pitch)
    reach = 1
    parts = 0
    while 2 * reach <= width:
        if highest is None and width & reach:  # a sum is made of the width's binary digits
            more = ahead(scratch, (TOTALS + parts % 2) * pitch)
            _join(total, ahead(line, width % reach), highest, strip.breadth, more)
            total = more
            parts += 1
        _join(line, ahead(line, reach), highest, size - 2 * reach, spare)
        line, spare = spare, line
        reach *= 2

    # Extremes may overlap, so two items cover the window.
    start = total if highest is None else line
    _join(start, ahead(line, width - reach), highest, strip.breadth, out)


@helper
def join_down(
    pixels: Pointer,
    mask: Pointer,
    term: Pointer,
    highest: bool | None,
    strip: Strip,
    y: int,
    scratch: Pointer,
) -> None:
    """Put the columns' sums or extremes for the core's row y in the scratch of the row above.

    It takes three steps a pixel whatever the height, in van Herk's way. The rows
    are cut into stretches of one window, so a window is the end of one and a start of the next.
    """
    widest_vectors()
    height = strip.height
    pitch = strip.pitch
    count = strip.stop - strip.first
    k = y % height
    neutral = ahead(scratch, NEUTRAL * pitch)
    # At the top of a stretch, find all its ends from the last up. Further down, lengthen the start.
    run = neutral if k <= 1 else ahead(scratch, (RUNS + (k - 1) % 2) * pitch)
    for row in range(height - 1, -1 if k == 0 else height - 2, -1):
        place = RUNS + k % 2
        if k == 0:  # an end is kept if the core has its row
            place = STRIPE + row if y + row < strip.length else RUNS + row % 2
        at = strip.rows[y + row] * strip.stride + strip.start + strip.first
        longer = ahead(scratch, place * pitch)
        _take(ahead(pixels, at), ahead(mask, at), term, run, highest, count, longer)
        run = longer
    start = run if k else neutral
    end = ahead(scratch, (STRIPE + k) * pitch)
    _join(end, start, highest, count, ahead(scratch, strip.first))
    fill_margins(scratch, strip)
