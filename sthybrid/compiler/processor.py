"""The processor that machine code is written for."""

import functools


@functools.cache
def processor() -> tuple[str, str]:
    """Its name and its features, as LLVM sees them. A virtual machine takes milliseconds to tell them.

    Raises ImportError or OSError if llvmlite cannot be loaded.
    """
    from llvmlite import binding

    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system, and then goes by the name
        features = ""
    return binding.get_host_cpu_name(), features
