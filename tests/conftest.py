from hypothesis import HealthCheck, settings

# The same examples on every run, and no deadline, as the first call of a kernel compiles it.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")
