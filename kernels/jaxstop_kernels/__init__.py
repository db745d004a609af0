"""Pure array code under jaxstop. Private: nothing here is a stable interface.

Arrays keep their batch axis last, so that inner loops run over contiguous memory. `L` is the
number of lanes, `P` the number of paths (sections × lanes, section-major), `B` the steps of a
block, `k` the width of the output and `d` that of the estimate. Callers enable 64-bit types.
"""
