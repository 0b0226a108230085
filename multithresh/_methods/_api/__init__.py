"""The public functions: signatures and documentation over the catalogue."""
