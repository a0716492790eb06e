"""How kernels are compiled, and where they are cached."""

import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import config, event
from numba.core.caching import FunctionCache
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

_CONFIG_LOCK = threading.Lock()

inlined = numba.njit(inline="always")
"""For a part of a kernel. It is pasted into its caller, so the caller's constants stay constant in it."""

unsigned = np.uintp
"""For an index in a hot loop. A signed one is tested for counting from the end, which stops vectorising."""


class _Cache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """A file that a power cut or a bad copy has damaged is compiled again."""
        # Numba would first load all that it needs to compile, which is a fifth of a small job's time.
        rtsys.initialize(context)
        try:
            return self._load_overload(signature, context)
        except Exception:  # Unpickling can raise anything.
            self.flush()
            return None


def kernel(function: Callable[..., Any], **options: bool) -> Callable[..., Any]:
    """Compile `function` on first use: serial, free of the GIL, and cached on disk where that is possible.

    It may be a closure over ints and strings, which become compile-time constants.
    """
    # Cached code is found and linked by name, so each set of constants needs its own.
    function.__qualname__ += "".join(f"_{cell.cell_contents}" for cell in function.__closure__ or ())
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if folder := _cache_folder():
        # Numba has no folder for one function. It reads the global setting once, here.
        with _CONFIG_LOCK, suppress(RuntimeError):  # raised when there is no source file to key on
            users_setting, config.CACHE_DIR = config.CACHE_DIR, str(folder)
            try:
                compiled._cache = _Cache(function)
            finally:
                config.CACHE_DIR = users_setting
    return compiled


def bare_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that allocates nothing. Its arrays then need no counts of references, which are slow."""
    return kernel(function, _nrt=False)


@contextmanager
def on_compile(callback: Callable[[], object]) -> Iterator[None]:
    """Call `callback` once if a kernel has to be compiled, in any thread, while this is open."""

    class Listener(event.Listener):
        called = False

        def on_start(self, _: event.Event) -> None:
            if not self.called:
                self.called = True
                callback()

        def on_end(self, _: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


@cache
def _cache_folder() -> Path | None:
    """The first folder that can be written, under a name that changes with any line of the engine.

    Numba's own check sees only a kernel's file, and would keep stale code after an edit to a callee.
    """
    # The CPU counts too, or the unlike nodes of a cluster could race for one file in a shared home.
    cpu = cpu_target.target_context.codegen().magic_tuple()
    compiler = sys.version, numba.__version__, config.BOUNDSCHECK, config.OPT, cpu
    digest = hashlib.sha256(repr(compiler).encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    user = os.getuid() if hasattr(os, "getuid") else 0  # Windows has no ids, and reports 0 as every owner
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for choice in (
        lambda: config.CACHE_DIR and Path(config.CACHE_DIR, "tiledenoise"),
        lambda: Path(home, "tiledenoise"),
        lambda: Path(tempfile.gettempdir(), f"tiledenoise-{user}"),
    ):
        with suppress(OSError):
            if (root := choice()) and root.is_absolute():
                root.mkdir(mode=0o700, parents=True, exist_ok=True)
                # The cache is code that we will run, so a folder that someone else made is passed over.
                if root.lstat().st_uid == user and os.access(root, os.W_OK):
                    return root / digest.hexdigest()[:16]
    return None
