"""Getting the model's values into the store.

`stage` is the driver's side, and `blocks` the workers'. `survey` finds what a store lacks, `pace` sizes the tasks,
and `shipping` brings the model to them. `model_check`, `batches` and `review` guard against wrong values.
"""
