"""One choice for each step from an image to its objects, and the file that holds it."""
