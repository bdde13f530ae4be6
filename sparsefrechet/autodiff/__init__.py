"""What the front ends for JAX and PyTorch share: their operations, on NumPy arrays."""
