"""Calling a user's model, and reading what it returns.

`model.Model` is one function with its way of taking inputs (`arguments`) and giving outputs (`returns`, `answer`).
`program` makes another program such a function. `callers` decides whether a call runs here or in a `child` process.
"""
