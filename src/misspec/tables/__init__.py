"""Reading, fetching and storing tables."""
