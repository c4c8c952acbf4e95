"""Makes the suppressor's weights from simulated calls. Nothing here runs in the canceller."""
