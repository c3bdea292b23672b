"""Sets of designs. Each module's DESIGNS maps a name to a function from a generator to
`spec_test`'s arguments, and its CULPRITS to the variables that the first finding should name
(none for the link). A name that starts with `null_` satisfies the fitted model."""
