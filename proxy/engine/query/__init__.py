"""SPARQL evaluation. rdflib supplies the grammar and the terms.

The algebra is evaluated here, because rdflib's evaluator joins in an order of its own, calls an
endpoint once per row, drops duplicate rows in some joins, and fetches URLs past any guard.
"""
