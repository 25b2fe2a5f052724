AC_INIT([Lacuna], [1.2.0], [], [lacuna])
AC_CONFIG_AUX_DIR([build-aux])
AC_CONFIG_MACRO_DIRS([m4])
AC_CONFIG_HEADERS([config.h])
AM_INIT_AUTOMAKE([foreign subdir-objects tar-ustar -Wall -Wno-portability])
AM_SILENT_RULES([yes])

m4_ifndef([PKG_PROG_PKG_CONFIG], [m4_fatal([pkg.m4 is missing: apt-get install pkgconf])])
m4_ifndef([LT_INIT], [m4_fatal([libtool.m4 is missing: apt-get install libtool])])

AC_CHECK_PROGS([lacuna_compiler], [gcc cc clang])
AS_IF([test -z "$CC$lacuna_compiler"], [
	LACUNA_MISSING([a C compiler], [gcc libc6-dev make])
	LACUNA_REPORT_MISSING
])
AC_PROG_CC
AC_USE_SYSTEM_EXTENSIONS
AC_SYS_LARGEFILE
AC_CANONICAL_HOST
: ${AR_FLAGS=cr}
AM_PROG_AR
AC_SUBST([ARFLAGS], [$AR_FLAGS])
LT_INIT([disable-static])
PKG_PROG_PKG_CONFIG
AS_IF([test -z "$PKG_CONFIG"], [LACUNA_MISSING([pkg-config], [pkgconf])])

AC_ARG_ENABLE([werror], [AS_HELP_STRING([--enable-werror], [treat warnings as errors])])
WARN_CFLAGS="-Wall -Wextra -Wshadow -Wstrict-prototypes -Wmissing-prototypes -Wvla -Wformat=2"
AS_IF([test "$enable_werror" = yes], [WARN_CFLAGS="$WARN_CFLAGS -Werror"])
AC_SUBST([WARN_CFLAGS])

LACUNA_NEED_MODULE([XXHASH], [libxxhash >= 0.8], [libxxhash-dev])
LACUNA_NEED_MODULE([JANSSON], [jansson], [libjansson-dev])
LACUNA_NEED_MODULE([UUID], [uuid], [uuid-dev])
LACUNA_NEED_MODULE([SQLITE], [sqlite3 >= 3.37], [libsqlite3-dev])
LACUNA_NEED_MODULE([CRYPTO], [libcrypto >= 3.0], [libssl-dev])
AC_CHECK_LIB([xxhash], [XXH3_64bits_withSeed_dispatch],
	[AC_DEFINE([HAVE_XXH3_DISPATCH], [1], [libxxhash picks its kernel at run time.])])

LACUNA_CODEC
LACUNA_BACKEND
LACUNA_INSTALL

AC_ARG_ENABLE([fuse],
	[AS_HELP_STRING([--disable-fuse], [leave out pools, and with them FUSE])])
AS_IF([test "$enable_fuse" != no], [
	LACUNA_NEED_MODULE([FUSE], [fuse3 >= 3.14], [libfuse3-dev], [--disable-fuse])
	LACUNA_NEED_MODULE([MOUNT], [mount], [libmount-dev], [--disable-fuse])
	LACUNA_NEED_MODULE([URING], [liburing], [liburing-dev], [--disable-fuse])
	saved_CPPFLAGS=$CPPFLAGS
	CPPFLAGS="$CPPFLAGS $FUSE_CFLAGS -DFUSE_USE_VERSION=312"
	AC_CHECK_MEMBERS([struct fuse_lowlevel_ops.tmpfile, struct fuse_lowlevel_ops.statx], [], [],
		[#include <fuse_lowlevel.h>])
	CPPFLAGS=$saved_CPPFLAGS
	AC_DEFINE([WITH_POOLS], [1], [The pool commands are built.])
])
AM_CONDITIONAL([WITH_POOLS], [test "$enable_fuse" != no])

PKG_CHECK_MODULES([CUNIT], [cunit], [have_cunit=yes],
	[AC_MSG_WARN([make check needs CUnit (Debian package libcunit1-dev)])])
AM_CONDITIONAL([HAVE_CUNIT], [test "$have_cunit" = yes])

LACUNA_REPORT_MISSING
AC_CONFIG_FILES([Makefile])
AC_OUTPUT
