"""What every layer shares: arrays, argument checks, messages, levels, blocks and threads."""
