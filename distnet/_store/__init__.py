"""The store: a study's points, values and fits, in a folder or a bucket. This is the only code that touches Zarr.

`location` gives access to plain keys, and `arrays` to checksummed arrays. `run.RunStore` joins the parts of a study,
and `design` defines the streams by which its runs are addressed. docs/store-format.md describes every path.

The *driver* is the one process that holds a store's lease and may change its metadata. Tasks write only whole
objects that no other task writes, so they need no locks and can be repeated.
"""
