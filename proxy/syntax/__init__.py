"""Tokens, group structure with source spans, and variable scope. No I/O."""
