"""What a worker shows of itself, read-only.

`http.py` has the routes, and asks `peers.py` about other workers' regions. Servers come from the table,
and users from the region's state, through `user_view.py`. `metrics.py` is for Prometheus, and
`page/` for a browser.
"""
