"""Arrays in, arrays out: noise models and Numba kernels. Private; `pipeline` is the interface."""

__all__: list[str] = []
