"""NIfTI, through nibabel. Its axes run from the fastest to the slowest, so ours are reversed."""
