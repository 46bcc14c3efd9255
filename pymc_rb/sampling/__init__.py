"""Running chains: the kernel, its proposals and warm-up, the PyMC step and the driver."""
