"""Functions of small arrays as programs on single numbers, which LLVM compiles in a fraction of a second.

XLA takes seconds over the same functions, since it makes a loop and a buffer of each operation. A program
does the operations that were traced, in IEEE arithmetic and with the C library's functions. LLVM may reorder
or fuse none of them, so the results do not depend on how far it has optimised the program.
"""
