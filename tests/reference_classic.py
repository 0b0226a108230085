"""The classic global methods, read literally, level by level. Each takes counts from a to b."""

import math
from fractions import Fraction

import numpy as np


def _classes(h, t):
    i = np.arange(len(h))
    return [(h[side], i[side]) for side in (i <= t, i > t)]


def _mean(h, i):
    return Fraction(int(h @ i), int(h.sum()))


def _variance(h, i):
    return float(_mean(h, i * i) - _mean(h, i) ** 2)


def _best(h, score):
    return max((t for t in range(len(h) - 1) if h[t]), key=score)


def _shares(h):
    return h[h > 0] / h.sum()


def percentile(h, share=0.5):
    return _best(h, lambda t: -abs(h[: t + 1].sum() - share * h.sum()))


def robust_background(h, low=0.05, high=0.05, k=2):
    pixels = np.repeat(np.arange(len(h)), h)
    rest = pixels[round(low * len(pixels)) : len(pixels) - round(high * len(pixels))]
    return min(int(rest.mean() + k * rest.std()), len(h) - 2)


def max_entropy(h):
    return _best(h, lambda t: sum(-(p := _shares(c)) @ np.log(p) for c, _ in _classes(h, t)))


def _renyi(h, order):
    def entropy(t):
        return sum(math.log((_shares(c) ** order).sum()) / (1 - order) for c, _ in _classes(h, t))

    return _best(h, entropy)


def renyi_entropy(h):
    t = sorted([_renyi(h, 0.5), max_entropy(h), _renyi(h, 2)])
    agree = t[1] - t[0] <= 5, t[2] - t[1] <= 5
    weights = {(True, False): (0, 1, 3), (False, True): (3, 1, 0)}.get(agree, (1, 2, 1))
    p1, p3 = (Fraction(int(h[: k + 1].sum()), int(h.sum())) for k in (t[0], t[2]))
    blend = sum(w * k for w, k in zip(weights, t, strict=True))
    return math.floor(p1 * t[0] + (p3 - p1) * blend / 4 + (1 - p3) * t[2])


def moments(h):
    """Solve Tsai's equations for the two levels and the share of the darker."""
    m1, m2, m3 = (float(_mean(h, np.arange(len(h)) ** k)) for k in (1, 2, 3))
    low, high = np.sort(np.roots([1, *np.linalg.solve([[m1, 1], [m2, m1]], [-m2, -m3])]))
    return min(int(np.argmax(h.cumsum() / h.sum() > (high - m1) / (high - low))), len(h) - 2)


def min_error(h):
    t = math.floor(_mean(h, np.arange(len(h))))
    seen = set()
    while t not in seen:
        seen.add(t)
        fits = [(c.sum(), float(_mean(c, i)), _variance(c, i)) for c, i in _classes(h, t)]
        if min(v for *_, v in fits) == 0:
            break
        # Twice the negative logarithm of each weighted Gaussian, as a polynomial.
        low, high = (
            np.array([1 / v, -2 * m / v, m * m / v + math.log(v / n**2)]) for n, m, v in fits
        )
        rising = [
            x.real
            for x in np.roots(low - high)
            if not x.imag and np.polyval(np.polyder(low - high), x) > 0
        ]
        t = int(rising[0]) if rising and 0 <= rising[0] < len(h) - 1 else t
    return t


def ght(h, nu=2**29.5, tau=2**3.125, kappa=2**22.25, omega=2**-3.25):
    def score(t):
        total = 0
        for (c, i), prior in zip(_classes(h, t), (omega, 1 - omega), strict=True):
            w = c.sum()
            scatter = c.sum() * _variance(c, i)
            p = c.sum() / h.sum()
            v = max((p * nu * tau**2 + scatter) / (p * nu + w), 1e-30)
            total += -scatter / v - w * math.log(v) + 2 * (w + kappa * prior) * math.log(w)
        return total

    return _best(h, score)


def huang(h):
    def entropy(t):
        u = np.concatenate(
            [1 / (1 + abs(i - float(_mean(c, i))) / (len(h) - 1)) for c, i in _classes(h, t)]
        )
        u = u.clip(0, 1 - 1e-16)
        return h @ (u * np.log(u) + (1 - u) * np.log(1 - u))

    return _best(h, entropy)


def shanbhag(h):
    def information(c):
        return -(c @ np.log(1 - (c.cumsum() - c) / (2 * c.sum()))) / c.sum()

    return _best(h, lambda t: -abs(information(h[: t + 1]) - information(h[:t:-1])))


def intermodes(h):
    for _ in range(10001):
        peaks = [i for i in range(1, len(h) - 1) if h[i - 1] < h[i] > h[i + 1]]
        if len(peaks) == 2:
            return sum(peaks) // 2
        h = np.convolve(h, [1, 1, 1], "same") / 3
    return None


def imagej_default(full):
    """Take all 256 counts, unlike the others."""
    h = full.copy()
    second, top = np.sort(full)[-2:]
    if top > 2 * second:
        h[h.argmax()] = int(1.5 * second)
    h[[0, 255]] = 0
    a, b = np.flatnonzero(h)[[0, -1]]
    for t in range(a, b):
        middle = sum(_mean(c, i) for c, i in _classes(h, t)) / 2
        if middle < t + 2 or t >= b - 2:
            return math.floor(middle + Fraction(1, 2))
    return None
