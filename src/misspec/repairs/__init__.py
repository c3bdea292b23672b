"""A better specification, and its effects."""
