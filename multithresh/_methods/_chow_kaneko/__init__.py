"""A smooth surface through the thresholds of tiles (Chow and Kaneko 1972).

T is interpolated between the tiles' centres, where it is the mean of the thresholds of the bimodal
tiles nearby, weighted by max(0, 1 - distance / 5).
"""
