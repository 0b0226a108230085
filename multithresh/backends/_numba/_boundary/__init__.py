"""The kernels of `boundary` and `auto`, which work on heights."""
