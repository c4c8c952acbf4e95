"""Cancellers for particular kinds of interference: echo, mains hum and eye artefacts."""
