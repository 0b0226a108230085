"""Which files are read and written, and how they are opened."""
