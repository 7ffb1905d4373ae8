"""The Faust app, and the regions that its group gives to this worker.

`faust_app.py` has the agent, which passes the log's records to the runners in `log/`. `member.py` follows the
group's assignments, and `ownership.py` runs one region. Each tick ends up in `server_table.py`, for `api/`.
"""
