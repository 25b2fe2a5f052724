# What liblacuna adds to configure: its pkg-config file, and the switch for the fuzzers.
AC_DEFUN([LACUNA_CODEC], [
PKG_INSTALLDIR
AC_CONFIG_FILES([plugin/lacuna.pc])

# The code is instrumented for coverage; only programs linked with FUZZ_LDFLAGS get libFuzzer.
AC_ARG_ENABLE([fuzzers],
	[AS_HELP_STRING([--enable-fuzzers], [build the libFuzzer targets; needs CC=clang])])
AS_IF([test "$enable_fuzzers" = yes], [
	CFLAGS="$CFLAGS -fsanitize=fuzzer-no-link"
	CFLAGS="$CFLAGS -fsanitize-coverage-ignorelist=$srcdir/tests/fuzz/unguided.txt"
	AC_LINK_IFELSE([AC_LANG_PROGRAM], [],
		[LACUNA_MISSING([libFuzzer, with CC=clang], [clang libclang-rt-dev],
			[--disable-fuzzers])])
	AC_SUBST([FUZZ_LDFLAGS], [-fsanitize=fuzzer])
])
AM_CONDITIONAL([FUZZERS], [test "$enable_fuzzers" = yes])
])
