"""Running a chain of steps chunk by chunk: on threads, on a cluster, or lazily. It knows no climate."""
