"""One state and no horizon: scales, the axis, and free boundaries located between its nodes."""
