"""Real runs killed at seeded moments. `python -m benchmarks.kills --help` says how."""
