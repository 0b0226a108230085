"""How pixels reach the kernels: from memory, from Dask's chunks, or streamed from a store."""
