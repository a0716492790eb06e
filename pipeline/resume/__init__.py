"""The work folder: what a run keeps so that the next can go on, and how its output gets its name."""
