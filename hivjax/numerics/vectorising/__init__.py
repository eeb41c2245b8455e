"""A function of one member, evaluated for many with the members on the last axis.

`vmap` keeps a function as it was written: each of a thousand flows is an operation of its own, and each stack, pad or
small sum is a copy. Here the function is traced (`program`), taken apart into single numbers (`expansion`, `scalars`),
and put together again so that numbers of one form are one array (`tables`). `vectorised` is the way in.
"""
