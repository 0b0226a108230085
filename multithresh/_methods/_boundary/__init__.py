"""The project's own local method: the threshold is the level of the strong boundaries nearby."""
