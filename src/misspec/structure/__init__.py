"""Which rows are related, and what the null hypothesis implies: declared, or found."""
