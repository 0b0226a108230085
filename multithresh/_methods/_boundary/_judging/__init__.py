"""How `auto` checks its own mask, mends it, and says when it is still in doubt."""
