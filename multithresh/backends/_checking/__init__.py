"""Each kernel of a backend against the portable one, for ``multithresh backends --check``."""
