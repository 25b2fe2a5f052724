# What the liberasurecode backend, its Python hook and the rescue of Swift's archives need.

# Debian's liberasurecode has no .pc file, and its backend header needs a directory of its own.
AC_DEFUN([LACUNA_ERASURECODE], [
	AC_ARG_WITH([liberasurecode], [AS_HELP_STRING([--with-liberasurecode=PREFIX],
		[use the liberasurecode that is installed under PREFIX])])
	AS_CASE([$with_liberasurecode],
		[yes | no | ""], [lacuna_prefixes="/usr/local /usr" ERASURECODE_LIBS=-lerasurecode],
		[lacuna_prefixes=$with_liberasurecode
		 ERASURECODE_LIBS="-L$with_liberasurecode/lib -Wl,-rpath,$with_liberasurecode/lib -lerasurecode"])
	AC_MSG_CHECKING([for liberasurecode's headers])
	lacuna_found=no
	for lacuna_prefix in $lacuna_prefixes; do
		AS_IF([test -f "$lacuna_prefix/include/liberasurecode/erasurecode_backend.h"],
			[lacuna_found=$lacuna_prefix/include/liberasurecode; break])
	done
	AC_MSG_RESULT([$lacuna_found])
	AS_IF([test "$lacuna_found" = no], [LACUNA_MISSING([liberasurecode], [liberasurecode-dev])])
	AC_SUBST([ERASURECODE_CFLAGS], ["-isystem $lacuna_found"])
	AC_SUBST([ERASURECODE_LIBS])
])

# LACUNA_ASK_PYTHON(variable, expression, [argument])
AC_DEFUN([LACUNA_ASK_PYTHON],
	[AC_SUBST([$1], [`$PYTHON -c 'import os, site, sys, sysconfig; print($2)' $3`])])

# Swift's Python is the one that has PyECLib, which need not be the first on PATH.
AC_DEFUN([LACUNA_PYTHON], [
	AC_ARG_VAR([PYTHON], [the Python that runs Swift])
	AC_ARG_WITH([python-dir], [AS_HELP_STRING([--with-python-dir=DIR],
		[where the Python hook goes @<:@that Python's site directory under the prefix@:>@])])
	AC_MSG_CHECKING([for a Python that imports pyeclib])
	lacuna_found=no
	for lacuna_python in ${PYTHON:-/usr/bin/python3 python3}; do
		lacuna_path=`$lacuna_python -c 'import pyeclib.ec_iface, sys
if sys.version_info >= (3, 9): print(sys.executable)' 2>&AS_MESSAGE_LOG_FD`
		AS_IF([test -n "$lacuna_path"], [lacuna_found=$lacuna_path; break])
	done
	AC_MSG_RESULT([$lacuna_found])
	AS_IF([test "$lacuna_found" = no], [
		LACUNA_MISSING([PyECLib], [python3-pyeclib python3-dev], [--disable-python])
	], [
		PYTHON=$lacuna_found
		LACUNA_PYTHON_PATHS
	])
])

AC_DEFUN([LACUNA_PYTHON_PATHS], [
	LACUNA_ASK_PYTHON([PYTHON_INCLUDE], [sysconfig.get_path("include")])
	AS_IF([test -f "$PYTHON_INCLUDE/Python.h"], [],
		[LACUNA_MISSING([Python.h], [python3-dev], [--disable-python])])
	LACUNA_ASK_PYTHON([PYTHON_SUFFIX], [sysconfig.get_config_var("EXT_SUFFIX")])
	LACUNA_ASK_PYTHON([PYTHON_USER_SITE],
		[os.path.relpath(site.getusersitepackages(), site.getuserbase())])

	# A directory that this Python searches, if one is under the prefix; or else the usual one.
	AS_IF([test "$prefix" = NONE], [lacuna_prefix=$ac_default_prefix], [lacuna_prefix=$prefix])
	LACUNA_ASK_PYTHON([lacuna_site], [next((os.path.relpath(path, sys.argv@<:@1@:>@)
		for path in site.getsitepackages()
		if path.startswith(os.path.join(sys.argv@<:@1@:>@, "lib"))), "")], ["$lacuna_prefix"])
	AS_IF([test -z "$lacuna_site$with_python_dir"], [
		lacuna_site=$PYTHON_USER_SITE
		AC_MSG_NOTICE([$PYTHON finds the hook only with PYTHONUSERBASE=$lacuna_prefix])
	])
	AC_SUBST([pysitedir], [${with_python_dir:-'${prefix}'/$lacuna_site}])
])

AC_DEFUN([LACUNA_BACKEND], [
	LACUNA_ERASURECODE
	LACUNA_NEED_MODULE([DEFLATE], [libdeflate], [libdeflate-dev])
	LACUNA_NEED_MODULE([MD], [libmd], [libmd-dev])
	AC_ARG_ENABLE([python],
		[AS_HELP_STRING([--disable-python], [leave out the hook and driver for PyECLib and Swift])])
	AS_IF([test "$enable_python" != no], [LACUNA_PYTHON])
	AM_CONDITIONAL([WITH_PYTHON], [test "$enable_python" != no])
	AC_CONFIG_FILES([lacuna-backend.pc:plugin/backend/lacuna-backend.pc.in])
	AC_CONFIG_FILES([plugin/python/PKG-INFO])
])
