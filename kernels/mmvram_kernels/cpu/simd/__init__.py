"""The kernels' instructions, in LLVM IR. It imports no other folder."""
