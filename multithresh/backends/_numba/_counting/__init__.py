"""The kernels that count levels, and pairs of neighbours."""
