"""The transport family: the kernels of the slab and the plane, and their answers."""
