"""What is found in each frame, and how it is painted and reported."""
