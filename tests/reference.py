"""Slow, literal versions of the methods. They share no code with the package."""

import itertools
import math
from fractions import Fraction

import numpy as np


def neighbour_pairs(image, connectivity=1, mask=None):
    """Return the values of every ordered pair of counted neighbours."""
    counted = np.isfinite(image) if mask is None else np.isfinite(image) & mask
    where = np.argwhere(counted)
    first = []
    second = []
    for step in itertools.product((-1, 0, 1), repeat=image.ndim):
        if 1 <= np.count_nonzero(step) <= connectivity:
            inside = ((where + step >= 0) & (where + step < image.shape)).all(axis=1)
            own = tuple(where[inside].T)
            other = tuple((where[inside] + step).T)
            first.append(image[own][counted[other]])
            second.append(image[other][counted[other]])
    return np.concatenate(first), np.concatenate(second)


def kohler_sums(image, thresholds, connectivity=1, mask=None):
    """Return the summed contrast and boundary size of each threshold: equations 1 to 3."""
    x0, x1 = (side.astype(np.int64) for side in neighbour_pairs(image, connectivity, mask))
    x0, x1 = x0[x0 < x1], x1[x0 < x1]
    sums = []
    sizes = []
    for t in map(int, thresholds):
        on_boundary = (x0 <= t) & (x1 > t)
        sums.append(np.minimum(x1[on_boundary] - t, t - x0[on_boundary]).sum())
        sizes.append(on_boundary.sum())
    return np.array(sums, np.int64), np.array(sizes, np.int64)


def kohler_scores(image, connectivity=1, mask=None, small_class=0.02):
    """Return the thresholds that split an integer image, their scores, support and cohesion."""
    values = (image.ravel() if mask is None else image[mask]).astype(np.int64)
    thresholds = np.arange(int(values.min()), int(values.max()))
    sums, sizes = kohler_sums(image, thresholds, connectivity, mask)
    contrast = sums / np.maximum(sizes, 1)
    if not small_class or not thresholds.size:
        return thresholds, contrast, np.zeros(len(thresholds)), None
    n = np.array([min((values <= t).sum(), (values > t).sum()) for t in thresholds])
    share = n / values.size
    steps = itertools.product(*[(-1, 0, 1) if length > 1 else (0,) for length in image.shape])
    offsets = sum(1 <= np.count_nonzero(step) <= connectivity for step in steps) // 2
    cohesion = 1 - sizes * values.size / (2 * offsets * n * (values.size - n))
    if ((share >= small_class) & (cohesion > 0.5)).any():
        contrast[(share < small_class) & (n * cohesion < 8)] = 0
    occupied, counts = np.unique(values - values.min(), return_counts=True)
    tops = [contrast[a:b].max() for a, b in itertools.pairwise(occupied)]
    usual = (np.dot(np.sqrt(tops), counts[:-1]) / values.size) ** 2
    above_noise = np.log(np.maximum(1, contrast / max(1.2 * usual, 0.001)))
    support = share * np.maximum(cohesion, 0) ** 2 * above_noise
    return thresholds, contrast * np.sqrt(np.minimum(1, share / small_class)), support, cohesion


def _plain_otsu(values, thresholds, cohesion, ours):
    """Return the place of Otsu's threshold if it is plainly two classes that `ours` passed over."""
    classes = [(values[values <= t], values[values > t]) for t in thresholds]
    shares = [min(len(low), len(high)) for low, high in classes]
    errors = [low.var() * len(low) + high.var() * len(high) for low, high in classes]
    best = np.argmin(errors)
    low, high = classes[best]
    is_apart = high.mean() - low.mean() > 3.5 * np.sqrt(errors[best] / len(values))
    is_larger = shares[best] > 4 * shares[ours]
    return best if is_larger and cohesion[best] > 0.7 and is_apart else None


def _kohler_choice(values, thresholds, scores, support, cohesion):
    """Return the place of the threshold, and whether it is Otsu's."""
    candidate = np.argmax(scores)
    best = np.argmax(support)
    ours = best if support[candidate] < support[best] / 2 else candidate
    if cohesion is not None:
        otsus = _plain_otsu(values.astype(float), thresholds, cohesion, ours)
        if otsus is not None:
            return otsus, True
    return ours, False


def kohler(image, connectivity=1, mask=None, small_class=0.02):
    values = image.ravel() if mask is None else image[mask]
    thresholds, *curves = kohler_scores(image, connectivity, mask, small_class)
    if not thresholds.size:
        return values.max()
    return thresholds[_kohler_choice(values, thresholds, *curves)[0]]


def is_only_noise(image, connectivity=1, mask=None):
    values = image.ravel() if mask is None else image[mask]
    tones = len(np.unique(values))
    if tones <= 2:
        return False
    thresholds, scores, support, cohesion = kohler_scores(image, connectivity, mask)
    chosen, is_otsus = _kohler_choice(values, thresholds, scores, support, cohesion)
    if is_otsus or (tones <= 16 and cohesion[chosen] > 0.5):
        return False
    return cohesion[chosen] < 0.3 or (support[chosen] == 0 and cohesion[chosen] < 0.9)


def squared_error(values, thresholds):
    """Return the exact squared error about the class means."""
    error = Fraction(0)
    for low, high in itertools.pairwise([-math.inf, *thresholds, math.inf]):
        members = [Fraction(v) for v in values if low < v <= high]
        error += sum(v * v for v in members) - sum(members) ** 2 / len(members)
    return error


def multiotsu(image, classes, candidates=None):
    """Try every set of thresholds; of the best, return the lowest."""
    values = image.ravel().tolist()
    candidates = sorted(set(values))[:-1] if candidates is None else candidates
    choices = itertools.combinations(candidates, min(classes - 1, len(candidates)))
    return list(min(choices, key=lambda thresholds: squared_error(values, thresholds)))


def otsu(values):
    return (multiotsu(values, 2) or [values.max()])[0]


def _is_bimodal(values, t, gap, ratio, peak_valley):
    low = values[values <= t].tolist()
    high = values[values > t].tolist()
    if not high:
        return False
    m0 = Fraction(sum(low), len(low))
    m1 = Fraction(sum(high), len(high))
    v0 = sum((v - m0) ** 2 for v in low) / len(low)
    v1 = sum((v - m1) ** 2 for v in high) / len(high)
    histogram = np.bincount(values, minlength=256)[round(m0) : round(m1) + 1]
    return (
        m1 - m0 > gap
        and (ratio is None or v0 == v1 == 0 or max(v0, v1) < Fraction(ratio) ** 2 * min(v0, v1))
        and (peak_valley is None or min(histogram[[0, -1]]) > peak_valley * histogram.min())
    )


def smooth_tiles(raw, bimodal, min_weight=1.25):
    good = [tuple(tile) for tile in np.argwhere(bimodal)]
    smoothed = np.empty(raw.shape)
    for tile in np.ndindex(raw.shape):
        weight = total = 0.0
        for ring in range(max(raw.shape)):
            for other in good:
                if max(abs(a - b) for a, b in zip(tile, other, strict=True)) == ring:
                    w = max(0, 0.2 * (5 - math.dist(tile, other)))
                    weight = weight + w
                    total = total + w * raw[other]
            if weight > min_weight + 1e-9:
                break
        if weight:
            smoothed[tile] = total / weight
        else:
            distance = np.array([math.dist(tile, other) for other in good])
            smoothed[tile] = raw[bimodal][distance < distance.min() + 1e-9].mean()
    return smoothed


def chow_kaneko(
    image, grid, method="otsu", mask=None, gap=4, ratio=2.0, peak_valley=1.25, min_weight=1.25
):
    """Return raw, bimodal, smoothed and the surface, for a uint8 image."""
    mask = np.ones(image.shape, bool) if mask is None else mask
    grid = np.minimum(grid, image.shape)
    edges = [[k * n // g for k in range(g + 1)] for n, g in zip(image.shape, grid, strict=True)]

    def threshold(box):
        if method == "otsu":
            return otsu(image[box][mask[box]])
        inside = np.zeros(image.shape, bool)  # a thin tile's pixels have the image's neighbours
        inside[box] = mask[box]
        return kohler(image, mask=inside)

    raw = np.full(grid, np.nan)
    bimodal = np.zeros(grid, bool)
    for tile in np.ndindex(*grid):
        box = tuple(slice(e[k], e[k + 1]) for e, k in zip(edges, tile, strict=True))
        if mask[box].any():
            raw[tile] = threshold(box)
            bimodal[tile] = _is_bimodal(image[box][mask[box]], raw[tile], gap, ratio, peak_valley)
    if bimodal.any():
        smoothed = smooth_tiles(raw, bimodal, min_weight)
    else:
        smoothed = np.full(grid, float(threshold(...)))
    surface = smoothed
    for axis, e in enumerate(edges):
        centres = [(a + b - 1) / 2 for a, b in itertools.pairwise(e)]
        surface = np.apply_along_axis(
            lambda line, at=centres, n=e[-1]: np.interp(np.arange(n), at, line), axis, surface
        )
    return raw, bimodal, smoothed, surface


def layers(image, count, centre=np.mean, cost=np.square, precision=None, subsample=1):
    """Return low, high and the plane of each layer, fitted on the residual pixels themselves."""
    residual = image.astype(float).ravel()
    found = []
    for _ in range(count):

        def fit(theta, pixels=residual):
            low = centre(pixels[pixels <= theta])
            high = centre(pixels[pixels > theta])
            return low, high, cost(pixels - np.where(pixels > theta, high, low)).sum()

        if precision is None:
            distinct = np.unique(residual)
            splits = ((distinct[1:] + distinct[:-1]) / 2)[np.diff(distinct) > 1e-9]
            costs = np.array([fit(theta)[2] for theta in splits])
            theta = splits[np.argmax(costs <= costs.min() * (1 + 1e-11))]
        else:
            sample = residual[::subsample]
            a = sample.min()
            b = sample.max()
            for _ in range(precision):
                c = (a + b) / 2
                a, b = (c, b) if sum(fit(c, sample)[:2]) / 2 > c else (a, c)
            theta = (a + b) / 2
        low, high, _ = fit(theta)
        found.append((low, high, (residual > theta).reshape(image.shape)))
        residual = residual - np.where(residual > theta, high, low)
    return found
