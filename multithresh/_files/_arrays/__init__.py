"""Formats that hold one array behind a header: NumPy's, NRRD and MRC."""
