"""A job: its settings, the files that hold them, and what it tells its user."""
