"""The jump term on a mesh: where jumps and impulses land, and what that is worth."""
