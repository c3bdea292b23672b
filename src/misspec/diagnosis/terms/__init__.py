"""Terms that a formula could gain: proposed, priced and scored once, for findings and repair."""
