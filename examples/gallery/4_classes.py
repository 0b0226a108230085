"""Köhler's classes.

Köhler's method scores each threshold by the contrast along the boundary that it draws. The most
prominent peaks of that curve divide a photograph into a few classes.
"""

from skimage import data

import multithresh as mt
from multithresh import plot

photo = data.camera()
thresholds = mt.threshold_multikohler(photo, classes=4)
labels = mt.classify(photo, thresholds)
print(f"The thresholds are {thresholds}, and the darkest class has {(labels == 0).sum()} pixels.")

plot.kohler(photo, classes=4).savefig("classes.png")
