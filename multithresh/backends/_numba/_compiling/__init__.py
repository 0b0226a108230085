"""How the loops are compiled, and what they need that Numba has no words for."""
