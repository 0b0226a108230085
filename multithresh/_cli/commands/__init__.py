"""What each command does with its settings."""
