"""The classic global methods, a module each.

In their formulas, h counts the level i, measured from the lowest occupied one. Of N pixels, a split
at t leaves A below and B above, with means μ₀ and μ₁, variances v₀ and v₁, and sums Σ₀ and Σ₁.
"""
