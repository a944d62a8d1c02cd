"""The federation benchmark: real data behind simulated networks, queried in every order."""
