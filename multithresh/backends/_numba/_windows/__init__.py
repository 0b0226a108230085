"""The kernels that look at the window around each pixel."""
