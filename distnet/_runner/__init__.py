"""Running a study: planning it, evaluating the model, and fitting the runs, on threads or on a cluster.

`driver` is the entry point. It takes its designs from one of the `methods`, fills them by `sampling`, builds a
dataset (`datasets`), and hands that to the `pipeline`. `executors` and `clusters` run the tasks.
"""
