"""What several methods share: how one is described and run, its table, and its warnings."""
