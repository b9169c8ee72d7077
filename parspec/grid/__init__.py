"""The tensor grid: axes, slabs, transposes, derivatives and integrals."""
