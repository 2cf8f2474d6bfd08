"""The one classifier: for yes-or-no outputs, for where runs fail, and for margins that tell only a side."""
