"""Write a surrogate as a file that other programs can evaluate without distnet.

`exporting` lowers the fitted series to a straight-line program, and `description` adds the names, ranges and errors.
Each format has a module that prints these: `c`, `python`, `fmu`, `onnx` and `xlsx`. Such a module has a function
``files(surrogate, path)``. It may also have ``check(path)``, which refuses an export before any work is done.

The program, defined in `_series/lowered/steps.py`, fills numbered *slots*. The inputs come first, and then the constant
1. Its *steps* fill further slots with functions of one input each. All those slots are the *factors*. After them come
*products* of two slots. A *term* is a coefficient times two slots, and the outputs are made from *sums* of terms.
A *cell* is one number of an output: a scalar has one, and a curve or field has many.
"""
