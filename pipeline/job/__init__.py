"""A job: its settings, the files that hold them, and how its progress is told."""
