"""How rows depend on each other: each scheme says how to split, sum and draw multipliers."""
