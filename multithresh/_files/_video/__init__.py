"""Video, one frame at a time, through PyAV."""
