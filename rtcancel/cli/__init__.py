"""The command line. Each command builds a pipeline and shows its result."""
