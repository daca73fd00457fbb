"""Response surface methods: steps on a polynomial fitted to simulated values."""
