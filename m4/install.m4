# Where the files go that other programs must find.
AC_DEFUN([LACUNA_INSTALL], [
# mount(8) looks in /sbin alone. Only an installation for the whole system reaches out to it.
AC_ARG_WITH([mount-helper-dir], [AS_HELP_STRING([--with-mount-helper-dir=DIR],
	[where mount.lacuna goes @<:@/sbin if PREFIX is /usr or /usr/local, or else SBINDIR@:>@])])
AS_CASE([${prefix%/}], [NONE | /usr | /usr/local], [mounthelperdir=/sbin],
	[mounthelperdir='${sbindir}'])
AC_SUBST([mounthelperdir], [${with_mount_helper_dir:-$mounthelperdir}])

AC_ARG_WITH([systemd-unit-dir], [AS_HELP_STRING([--with-systemd-unit-dir=DIR],
	[where the scrub timer goes @<:@PREFIX/lib/systemd/system@:>@])])
AC_SUBST([systemdunitdir], [${with_systemd_unit_dir:-'${prefix}/lib/systemd/system'}])

AS_CASE([$mounthelperdir:$systemdunitdir], [yes:* | no:* | *:yes | *:no],
	[AC_MSG_ERROR([--with-mount-helper-dir and --with-systemd-unit-dir take a directory])])
])
