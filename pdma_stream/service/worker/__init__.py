"""The Faust app, and the regions that its consumer group gives to this worker.

Start with `faust_app.py`, which has the agent and the server table. `member.py` follows the group's
assignments. `ownership.py` restores one region from its checkpoint, and runs the agent's loop for it. The
HTTP routes in `api/` read `server_table.py` and `status.py`.
"""
