"""The configuration schema and the engine that runs it: source, stages, sinks."""
