"""The kernels that treat each pixel on its own."""
