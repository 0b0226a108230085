"""What comes before a threshold and after it: colour, smoothing, and the objects of a mask."""
