"""What callers must know about the kernels before they import them."""


def jit_enabled() -> bool:
    """Whether the kernels can run. Under `NUMBA_DISABLE_JIT=1` their vector types do not exist."""
    import numba  # slow, so not before a kernel is wanted

    return not numba.config.DISABLE_JIT  # type: ignore[attr-defined]
