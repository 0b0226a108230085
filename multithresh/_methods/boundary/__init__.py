"""The project's own local method: the threshold is the level of the strong boundaries nearby.

docs/methods.md has its steps, and `_fit.py` takes them in order.
"""
