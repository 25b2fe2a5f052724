# Missing dependencies are collected, so that one run of configure names them all.

# LACUNA_MISSING(what, Debian package, [option that does without it])
AC_DEFUN([LACUNA_MISSING], [lacuna_missing="$lacuna_missing
  $1: apt-get install $2[]m4_ifval([$3], [ (or configure with $3)])"])

# LACUNA_NEED_MODULE(prefix, pkg-config module, Debian package, [option that does without it])
AC_DEFUN([LACUNA_NEED_MODULE],
	[PKG_CHECK_MODULES([$1], [$2], [], [LACUNA_MISSING([$2], [$3], [$4])])])

AC_DEFUN([LACUNA_REPORT_MISSING],
	[AS_IF([test -n "$lacuna_missing"], [AC_MSG_ERROR([missing dependencies:$lacuna_missing])])])
