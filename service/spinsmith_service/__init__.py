"""The life of a job: store, scheduler, campaigns and embedded start-up. Internal."""
