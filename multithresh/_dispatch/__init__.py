"""Takes the caller's array in, runs kernels on it, and hands results back."""
