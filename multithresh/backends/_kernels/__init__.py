"""What the kernels are, and the records that they are handed."""
