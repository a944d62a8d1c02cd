"""RDF in and answers out. Nothing here opens a file or a connection."""
