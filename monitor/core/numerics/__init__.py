"""What kernels and filters are built from."""
