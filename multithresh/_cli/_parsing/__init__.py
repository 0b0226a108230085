"""From the words of a call to its settings."""
