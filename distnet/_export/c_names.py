"""The names that an exported C function cannot have, because C, C++ or their libraries already use them."""

import re

_KEYWORDS = """
alignas alignof and and_eq asm auto bitand bitor bool break case catch char class compl concept const const_cast
consteval constexpr constinit continue decltype default delete do double dynamic_cast else enum explicit export extern
false float for friend goto if inline int long mutable namespace new noexcept not not_eq nullptr operator or or_eq
private protected public register reinterpret_cast requires restrict return short signed sizeof static static_assert
static_cast struct switch template this thread_local throw true try typedef typeid typename typeof union unsigned using
virtual void volatile while xor xor_eq
"""
# Headers that ours would hide, and what a compiler or a linker takes for its own.
_LIBRARY = """
abort abs assert calloc clock close complex ctype div errno exit features fenv free index limits linux locale main
malloc math memcpy memset open pipe printf puts raise rand random read signal std stdint stdio stdlib string system time
unix wait write HUGE_VAL INFINITY NAN NULL
"""
# The functions of math.h. Each also exists with the suffix f for float, and l for long double.
_MATHEMATICS = """
acos acosh asin asinh atan atan2 atanh cbrt ceil copysign cos cosh drem erf erfc exp exp10 exp2 expm1 fabs fdim finite
floor fma fmax fmin fmod fpclassify frexp gamma hypot ilogb isfinite isinf isnan isnormal j0 j1 jn ldexp lgamma llrint
llround log log10 log1p log2 logb lrint lround modf nan nearbyint nextafter nexttoward pow remainder remquo rint round
scalb scalbln scalbn signbit signgam significand sin sincos sinh sqrt tan tanh tgamma trunc y0 y1 yn
"""
_TAKEN = {
    *_KEYWORDS.split(),
    *_LIBRARY.split(),
    *(name + suffix for name in _MATHEMATICS.split() for suffix in ("", "f", "l")),
}


def is_free(name: str) -> bool:
    """Tell whether a name is a valid identifier that clashes with nothing in C or C++."""
    return bool(re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name)) and name not in _TAKEN
