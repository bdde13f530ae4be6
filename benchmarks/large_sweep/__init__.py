"""The sweep of large problems: every entry point, against references that owe nothing to the library."""
