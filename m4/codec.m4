# What the codes need: instruction sets, and peers for their benchmarks.
AC_DEFUN([LACUNA_CODEC], [])
