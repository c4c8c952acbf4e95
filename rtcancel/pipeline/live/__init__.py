"""Running a pipeline that has a sound device or a pipe at one end."""
