# One non-recursive build. Each part adds its targets from its own .am file.
ACLOCAL_AMFLAGS = -I m4

AM_CPPFLAGS = -include config.h -I$(srcdir) -I$(srcdir)/plugin/include
AM_CFLAGS = -std=c11 -pthread $(WARN_CFLAGS)

bin_PROGRAMS = lacuna
lib_LTLIBRARIES =
noinst_LTLIBRARIES =
noinst_LIBRARIES =
pkginclude_HEADERS =
noinst_HEADERS = plugin/common/bytes.h plugin/common/checksum.h
check_PROGRAMS =
check_LIBRARIES =
TESTS =
EXTRA_PROGRAMS =

# Whole directories go in only where nothing is ever built.
EXTRA_DIST = LICENSE README.md .ci .clang-format .clang-tidy .flake8 .gitignore docs \
	tests/fuzz/corpus tests/install tests/kernels tests/rig/limited tests/run tests/samples \
	tests/system \
	tests/unit/mutants.py tests/vectors $(srcdir)/tests/bench/*.py $(srcdir)/tests/rig/*.py \
	$(srcdir)/tools/quickstart* $(srcdir)/tools/*.py $(srcdir)/tools/*.sh
CLEANFILES = $(EXTRA_PROGRAMS)

# Parts list their benchmarks and long soaks here, as phony targets.
BENCHES =
SOAKS =

# Those that write files run under this, which limits their scratch space.
LIMITED = $(srcdir)/tests/rig/limited

lacuna_SOURCES = tools/cli/main.c tools/cli/cli.c tools/cli/cli.h tools/commands/commands.h \
	tools/cli/progress.c tools/cli/progress.h
lacuna_LDADD =

UNIT_LIBS = tests/unit/libunit.a $(CUNIT_LIBS)
if HAVE_CUNIT
check_LIBRARIES += tests/unit/libunit.a
tests_unit_libunit_a_SOURCES = tests/unit/main.c tests/unit/random.c tests/unit/unit.c \
	tests/unit/unit.h
endif

include plugin/codec.am
include plugin/backend.am
include tools/files.am
include tools/swift.am
include fusefs/pool.am
include install.am

# The fragment format and text escaping serve pools and loose fragments alike.
noinst_LIBRARIES += fusefs/fragment/libfragment.a
fusefs_fragment_libfragment_a_SOURCES = fusefs/fragment/fragment.c fusefs/fragment/fragment.h \
	fusefs/fragment/frames.c fusefs/fragment/frames.h \
	fusefs/common/json_text.h fusefs/common/text.c fusefs/common/text.h
FRAGMENT_LIBS = fusefs/fragment/libfragment.a liblacuna.la $(XXHASH_LIBS) $(UUID_LIBS)
lacuna_LDADD += $(FRAGMENT_LIBS) $(JANSSON_LIBS)

# A tarball made in a git checkout must hold every file that git tracks.
dist-hook:
	find "$(distdir)" -name __pycache__ -prune -exec rm -rf {} +
	@test ! -e "$(srcdir)/.git" || git -C "$(srcdir)" ls-files | { status=0; \
		while read -r file; do test -e "$(distdir)/$$file" || \
			{ echo "$$file is not distributed; add it to EXTRA_DIST" >&2; status=1; }; \
		done; exit $$status; }

NEED_PACKAGES = bash -c '. "$(srcdir)/tools/setup.sh" && need_packages "make $$0" "$$1"'

# One after another, whatever -j says: measurements must not compete.
bench:
	@$(NEED_PACKAGES) $@ BENCH_PACKAGES
	for target in $(BENCHES); do $(MAKE) $(AM_MAKEFLAGS) $$target || exit; done
soak:
	@$(NEED_PACKAGES) $@ SOAK_PACKAGES
	for target in $(SOAKS); do $(MAKE) $(AM_MAKEFLAGS) $$target || exit; done

# In two steps, as `all` runs a make of its own that would race for the same objects.
test-programs: all
	$(MAKE) $(AM_MAKEFLAGS) $(check_LIBRARIES) $(check_PROGRAMS)

.PHONY: bench soak test-programs $(BENCHES) $(SOAKS)
