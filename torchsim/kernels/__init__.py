"""All Numba code, with its SIMD and cache helpers."""
