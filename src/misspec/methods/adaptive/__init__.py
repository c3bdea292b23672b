"""The adaptive test: one calibrated p-value from many directions."""
