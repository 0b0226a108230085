"""What every layer shares: argument checks, grey scales, blocks, tables and surfaces."""
