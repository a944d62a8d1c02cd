"""The guarded HTTP client and the document formats, for the engine and for --direct.

`client` is the only module that opens a connection to a source.
"""
