"""Plans, tasks, schedulers, progress and jobs."""
