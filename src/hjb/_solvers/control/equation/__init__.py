"""What the statement of a control problem implies, whatever the method: read from its trees."""
