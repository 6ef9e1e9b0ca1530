"""The design of a scan: its objectives, the space of its schedules, and the search. Internal; begin with `problem`."""
