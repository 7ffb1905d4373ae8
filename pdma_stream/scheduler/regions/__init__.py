"""Several regions, each deciding for its own servers. `all_regions.py` runs them in one process.

- A *router* knows the region of each user in its share, and sends the user's events there (`RoutedEvents`).
- Exactly one region owns a user's service. When the router names another, the owner hands it over after that
  tick (`HandOver`). Nothing moves yet: it is now a *remote service*, and the old region is its *host region*.
- Only a region's own decisions put a service on its servers, and a remote service's memory is kept until its
  owner says that it has left. So no memory is promised twice, however late a message is.
"""
