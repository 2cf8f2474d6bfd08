#ifndef STEM_INCLUDED
#define STEM_INCLUDED

#define STEM_INPUTS {inputs}
#define STEM_OUTPUTS {outputs}

#ifdef __cplusplus
extern "C" {{
#endif

/* Returns 0, or the number from 1 of the first input outside its domain. The results are then NaN.
 * Any number of threads may call it. Compile it without -ffast-math. In Fortran:
 *
 *   interface
 *     integer(c_int) function STEM(x, y) bind(c, name="STEM")
 *       use iso_c_binding
 *       real(c_double), intent(in) :: x(*)
 *       real(c_double), intent(out) :: y(*)
 *     end function
 *   end interface
 */
int STEM(const double *x, double *y);

{gradient}

/* The names are UTF-8. */
{declarations}
#ifdef __cplusplus
}}
#endif

#endif
