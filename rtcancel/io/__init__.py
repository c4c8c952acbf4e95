"""Sources and sinks. Nothing here knows an algorithm."""
