"""The tests of Li and Song, "A Powerful Chi-Square Specification Test with Support Vectors"."""
