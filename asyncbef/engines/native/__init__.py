"""Machine code through LLVM: an interpreter for any program, and compiled regions of hot ones."""
