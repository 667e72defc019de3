"""The LLVM back end: a region of blocks becomes one function of machine code."""
