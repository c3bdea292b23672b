"""A stored study: its configuration, its files and their audit."""
