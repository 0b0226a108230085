"""The classic global methods. Each is a function from a `Table` to a level for each row."""
