"""Reading files as grey frames, and writing frames to files."""
