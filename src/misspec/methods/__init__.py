"""The tests: one file or folder each."""
