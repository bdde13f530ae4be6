"""The entry points: they check the arguments, ask the planner, and warn."""
