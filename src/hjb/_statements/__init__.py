"""Problem statements: immutable, checked when built, with the keys of the problem files."""
