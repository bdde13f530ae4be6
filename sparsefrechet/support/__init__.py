"""What every layer uses: arrays, memory, threads, compiled kernels, atomic files and progress."""
