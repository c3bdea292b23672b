"""A finished study as one zip, for a referee: an RO-Crate."""
