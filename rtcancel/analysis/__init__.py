"""Theory, experiments and reports."""
