"""Reading and writing Zarr and OME-Zarr, a block at a time."""
