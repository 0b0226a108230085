"""The napari widget, which ``napari.yaml`` names. It knows methods only from the catalogue."""
