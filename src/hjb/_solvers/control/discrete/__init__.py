"""A control problem on one mesh: its scheme, the iterations that solve it, and the result."""
