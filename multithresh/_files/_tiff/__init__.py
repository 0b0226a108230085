"""Reading and writing TIFF: pages, hyperstacks, OME series and maps, at any depth."""
