"""What several methods share: how one is described and run, and what it may remark on."""
