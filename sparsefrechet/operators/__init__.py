"""A as a pattern and its values, the directions, and what is built from them alone."""
