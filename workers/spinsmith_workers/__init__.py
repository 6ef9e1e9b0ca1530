"""The job kinds, the pool that runs their tasks, and file formats. Internal."""
