"""Li and Song's SVM tests."""
