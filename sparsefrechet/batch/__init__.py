"""Job files and their runner. The command line is its public face; no name in here is public."""
