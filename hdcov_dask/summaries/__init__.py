"""What several tests take from the sweeps: the Gram matrix, its traces, and saved state."""
