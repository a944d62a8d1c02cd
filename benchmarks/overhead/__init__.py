"""What the proxy itself costs: requests a second, memory, and its conduct at its limits."""
