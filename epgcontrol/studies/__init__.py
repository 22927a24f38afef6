"""Many runs at once: sweeps, and finite populations."""
