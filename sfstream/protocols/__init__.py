"""Frame layouts, shared by the planner and the receiver."""
