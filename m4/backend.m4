# What the liberasurecode backend and its Python hook need.
AC_DEFUN([LACUNA_BACKEND], [])
