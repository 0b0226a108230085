"""The project's own local method: the threshold is the level of the strong boundaries nearby.

docs/methods.md explains its steps, and `fit.py` takes them in order.
"""
