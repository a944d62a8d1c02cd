"""The sources that a query names: what each is, and how an endpoint is asked."""
