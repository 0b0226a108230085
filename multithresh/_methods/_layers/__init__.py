"""An image as a sum of two-valued layers (Abadpour and Kasaei).

Each layer splits what is left at the θ that lies midway between the values of its two classes.
"""
