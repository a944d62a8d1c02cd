"""What may move, what it costs, the search and the rewrite. No I/O."""
