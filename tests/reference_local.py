"""The local methods, read literally: window by window, or with SciPy's filters."""

from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from skimage import filters, measure


def windows(image, size, mode):
    padded = np.pad(image, size // 2, mode)
    return sliding_window_view(padded, (size,) * image.ndim).reshape(*image.shape, -1)


def by_each_window(image, method, size, mask=None, objects="dark", pad=None):
    """Return the local median or the local Otsu of whole numbers, from each window's own pixels."""

    def otsu(values):
        def between(t):
            low = [v for v in values if v <= t]
            high = [v for v in values if v > t]
            gap = Fraction(sum(high), len(high)) - Fraction(sum(low), len(low))
            return len(low) * len(high) * gap**2

        return max(sorted(set(values))[:-1], key=between, default=values[0])

    size = np.broadcast_to(size, image.ndim)
    pad = pad or ("symmetric" if method == "local_median" else "reflect")
    values = np.where(True if mask is None else mask, image, np.nan)
    views = sliding_window_view(np.pad(values, np.c_[size // 2, size // 2], pad), size)
    found = np.full(image.shape, np.inf if objects == "bright" else -np.inf)
    for at in np.ndindex(image.shape):
        own = np.sort(views[at][~np.isnan(views[at])]).astype(int).tolist()
        if own:
            found[at] = own[(len(own) - 1) // 2] if method == "local_median" else otsu(own)
    return found


def inner_range(values):
    """Return the range that stands for 0 to 255: without the outermost 0.01%, if they double it."""
    ordered = np.sort(values[np.isfinite(values)])
    left_out = max(len(ordered) // 10_000, 1)
    inner = ordered[left_out:-left_out]
    is_doubled = inner.size and 0 < np.ptp(inner) < np.ptp(ordered) / 2
    return (inner if is_doubled else ordered)[[0, -1]]


def classic(
    image, method, size, mask=None, objects="dark", k=None, r=None, offset=0, min_contrast=None
):
    """Return the surface of one of the methods that have a window."""
    if method in ("local_median", "local_otsu"):
        shift = offset if objects == "bright" else -offset
        return by_each_window(image, method, size, mask, objects) + shift
    x = np.where(np.isfinite(image) & (True if mask is None else mask), image, np.nan).astype(float)
    low, high = (0, 255) if image.dtype == np.uint8 else inner_range(x)
    if image.dtype == np.int8:
        low = np.nanmin(x)
        high = np.nanmax(x)
    half = 127.5 if image.itemsize == 1 else (high - low) / 2
    r = r or half
    least = 15 * half / 127.5 if min_contrast is None else min_contrast
    k = k or {"wolf": 0.5, "phansalkar": 0.25, "bradley": 0.15}.get(method, 0.2)
    is_turned = objects == "bright" and method != "phansalkar"
    x = x.clip(low, high) if method == "wolf" else x
    x = low + high - x if is_turned else x
    w = np.ma.masked_invalid(windows(x, size, "symmetric" if "local" in method else "reflect"))
    m = w.mean(axis=-1)
    s = w.std(axis=-1)
    if method == "local_gaussian":
        sums = (
            ndimage.gaussian_filter(a, (size - 1) / 6) for a in (np.nan_to_num(x), 1.0 * (x == x))
        )
        m = np.ma.divide(*sums)
    surface = {
        "local_mean": lambda: m - offset,
        "local_gaussian": lambda: m - offset,
        "local_midrange": lambda: (w.max(axis=-1) + w.min(axis=-1)) / 2 - offset,
        "niblack": lambda: m - k * s,
        "sauvola": lambda: m * (1 + k * (s / r - 1)),
        "wolf": lambda: m - k * (1 - s / s[x == x].max()) * (m - np.nanmin(x)),
        "nick": lambda: m - k * np.ma.hypot(m, s),
        "phansalkar": lambda: m * (1 + 2 * np.ma.exp(-5 * m / r) + k * (s / r - 1)),
        "bradley": lambda: m * (1 - k),
        "bernsen": lambda: np.ma.where(
            w.ptp(axis=-1) > least, (w.max(axis=-1) + w.min(axis=-1)) / 2, (low + high) / 2
        ),
    }[method]()
    no_object = np.inf if objects == "bright" else -np.inf
    return (low + high - surface if is_turned else surface).filled(no_object)


def boundary(image, size=51, objects="dark", strictness=1, scale=1):
    """Return the surface of an 8-bit image with clear structure, no wide ink and no highlight."""
    sign = -1 if objects == "dark" else 1
    full = sign * image.astype(float)
    padded = np.pad(full, [(0, -length % scale) for length in full.shape], "edge")
    x = s = measure.block_reduce(padded, scale, np.mean)
    for axis in range(x.ndim):
        s = ndimage.correlate1d(s, [0.25, 0.5, 0.25], axis, mode="nearest")
    opened = ndimage.grey_opening(np.pad(s, size // 2, "edge"), size, mode="nearest")
    background = opened[(slice(size // 2, -(size // 2)),) * x.ndim]
    h = s - background
    g = np.sqrt(
        sum(ndimage.correlate1d(h, [-1, 0, 1], k, mode="nearest") ** 2 for k in range(x.ndim))
    )
    step = 1 / scale
    cap = 40 if objects == "dark" else 20
    quartile = max(np.quantile(g, 0.25), step / 2)
    rough = max(np.quantile(g[g > 0], 0.25), step)
    is_strong = g > filters.threshold_otsu(g, 4096)
    strong = min((g[is_strong].mean() + g[~is_strong].mean()) / 2, cap * rough)
    floor = strictness * (0.7 * strong + 9 * quartile / x.ndim)
    e = 1.0 * (g > floor)
    t = 3 * floor

    def box(values, side):
        return ndimage.uniform_filter(values, side, mode="nearest")

    def twice(values):
        return box(box(np.pad(values, 3, "edge"), 7), 7)[(slice(3, -3),) * x.ndim]

    t = (1.5 * box(e * h, size) + 0.01 * t) / (box(e, size) + 0.01)
    t = (0.8 * twice(e * h) + 0.01 * t) / (twice(e) + 0.01)
    margin = x + s - 2 * (background + t)
    enlarged = ndimage.zoom(margin, scale, order=1, mode="nearest", grid_mode=True)
    return sign * (full - enlarged[tuple(map(slice, full.shape))])


def assert_near_boundary(image, surface, expected):
    """Allow for heights that are rounded, and for the few edges that lie right at the floor."""
    assert np.median(abs(surface - expected)) < 0.1
    assert ((image > surface) != (image > expected)).mean() < 0.005
