"""Running a plan chunk by chunk: on threads, on a cluster, or lazily."""
