"""The thresholds whose boundaries have the most contrast (Köhler 1981; Noyel 2017).

The contrast of t is the mean of min(hi - t, t - lo) over the pairs of neighbours with lo ≤ t < hi.
"""
