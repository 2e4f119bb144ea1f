"""All Numba code, with its SIMD and cache helpers.

| Files | What they hold |
|---|---|
| `_constants`, `_layout` | What torch code shares with the kernels; they need no Numba |
| `_jit`, `_simd`, `_reference` | Compiling and caching; the vector type; named tuples by pointer |
| `_waves`, `_norm`, `_stack`, `_passes` | The paper's model: a gap, its norm, a drop, a batch |
| `_chain`, `_rigid_layer` | The modules: a chain of gaps, and one rigid layer |
| `_interleaved`, `_gauss` | For those two: torch's layout, and quicker complex sums |
| `_wmmse` | The iterations of `wmmse` |
| `_rates`, `_projection` | From G to the value; the nearest valid shape |
| `_fused`, `_steps` | The value and gradient at a point; whole runs of Adam and L-BFGS |
| `_dipoles` | The system of the coupled dipoles |
| `_search`, `_dipole_search` | The search over the atoms' states, in each model |

`by_x` is the derivative of the value f by x. For a complex x this means df = Re Σ by_x·dx, with no
conjugate. A kernel cannot allocate, so its caller brings the outputs and the scratch space.
"""
