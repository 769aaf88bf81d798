"""The thread pool, the limit on BLAS's threads, and progress."""
