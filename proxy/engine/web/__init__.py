"""Everything that leaves the engine. `client` is the only module that opens a connection."""
