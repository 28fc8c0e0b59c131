"""Newton's method on the sparse engine, compiled with numba: the optional extra ``fast``.

In numpy a step is some two hundred small array operations, and their overhead is most of its
time. These kernels do the ordinary steps of the same method. Whatever is unusual (a saddle, a
stall, a group of parameters) goes back to the numpy code, which the tests hold them to.
"""
