/*
 * Puts the files right. Each takes its name only when it is whole, checked and synced, so a repair
 * that is killed leaves every file as it was or as it should be, and can be run again.
 */
#include "plugin/common/bytes.h"
#include "tools/parity/state.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

/* Files are synced in batches, as a disk then seeks and commits once for many small ones. */
#define BATCH_FILES 64
#define BATCH_BYTES (64U << 20)

/* A parity file is untrusted, so it does not get to make a program setuid or setgid. */
#define RESTORED_FILE_MODE (ALLPERMS & ~(S_ISUID | S_ISGID))

struct mender {
	struct parity *parity;
	bool force;
	bool failed;

	struct output outputs[BATCH_FILES];
	uint64_t numbers[BATCH_FILES];
	size_t count, most;
	uint64_t bytes;
};

static bool is_due(const struct mender *mender, uint64_t number, mode_t type)
{
	const struct finding *finding = finding_of(mender->parity, number);

	return (entry_of(&mender->parity->fileset, number)->mode & S_IFMT) == type &&
	       finding->recoverable &&
	       (finding->condition == DAMAGED || finding->condition == MISSING ||
		(finding->condition == CHANGED && mender->force));
}

static bool is_moved_back(const struct finding *finding)
{
	return finding->stray && finding->exact && finding->may_move;
}

static const char *source_of(const struct parity *parity, uint64_t number)
{
	return fileset_string(&parity->fileset, finding_of(parity, number)->source);
}

static bool fail(struct mender *mender, uint64_t number, int rc)
{
	cli_fail("%s: cannot repair it: %s", name_of(mender->parity, number), strerror(-rc));
	mender->failed = true;
	return false;
}

static void succeed(struct parity *parity, uint64_t number)
{
	struct finding *finding = finding_of(parity, number);
	const char *name = name_of(parity, number);

	if (is_moved_back(finding))
		cli_print("%s: moved back from %s", name, source_of(parity, number));
	else if (finding->stray)
		cli_print("%s: restored with the help of %s, which is left as it is", name,
			  source_of(parity, number));
	else
		cli_print("%s: %s", name, finding->condition == MISSING ? "restored" : "repaired");
	finding->condition = INTACT;
	parity->mended++;
}

/* What was written to a file since the survey must not be replaced with it. */
static bool is_as_surveyed(struct mender *mender, uint64_t number)
{
	const struct finding *finding = finding_of(mender->parity, number);
	const char *name = name_of(mender->parity, number);
	struct stat now;

	if (stat_beneath(mender->parity->base, name, &now) < 0 ||
	    (finding->condition != MISSING && now.st_mtim.tv_sec == finding->mtime.tv_sec &&
	     now.st_mtim.tv_nsec == finding->mtime.tv_nsec))
		return true;
	cli_fail("%s changed during the repair, and is left as it is", name);
	mender->failed = true;
	return false;
}

static void commit_batch(struct mender *mender)
{
	for (size_t i = 0; i < mender->count; i++)
		if (!is_as_surveyed(mender, mender->numbers[i]))
			output_close(&mender->outputs[i]);

	bool committed = outputs_commit(mender->outputs, mender->count);
	for (size_t i = 0; i < mender->count; i++) {
		if (committed && mender->outputs[i].path)
			succeed(mender->parity, mender->numbers[i]);
		output_close(&mender->outputs[i]);
	}
	mender->failed |= !committed;
	mender->count = mender->bytes = 0;
}

static void times_of(const struct entry *entry, struct timespec times[2])
{
	times[0] = (struct timespec){ .tv_nsec = UTIME_OMIT };
	times[1] = (struct timespec){ (time_t)entry->seconds, entry->nanoseconds };
}

/* A filesystem without modes refuses them, as FAT does, and the file is repaired all the same. */
static int restore_attributes(int fd, const struct entry *entry, mode_t mask)
{
	struct timespec times[2];

	times_of(entry, times);
	if (mask && fchmod(fd, entry->mode & mask) < 0 && errno != EPERM && errno != ENOTSUP)
		return -errno;
	return futimens(fd, times) < 0 && errno != EPERM ? -errno : 0;
}

/* A file that is replaced keeps its owner and permissions. One that was missing gets its mode. */
static bool write_attributes(struct mender *mender, uint64_t number, struct output *output)
{
	const struct parity *parity = mender->parity;
	struct input old;

	bool inherits = input_beneath(&old, parity->base, name_of(parity, number)) == 0;
	bool well = !inherits || output_inherit(output, old.fd);
	int rc = restore_attributes(output->fd, entry_of(&parity->fileset, number),
				    inherits ? 0 : RESTORED_FILE_MODE);

	input_close(&old);
	return well && (rc == 0 || fail(mender, number, rc));
}

static void rewrite_file(struct mender *mender, uint64_t number)
{
	const struct parity *parity = mender->parity;
	struct output *output = &mender->outputs[mender->count];
	const char *name = name_of(parity, number);

	int parent = parent_beneath(parity->base, name, true);
	if (parent < 0) {
		fail(mender, number, parent);
		return;
	}
	if (!output_create_in(output, parent, name, 0600,
			      finding_of(parity, number)->condition != MISSING) ||
	    !contents_write(parity, number, output) || !write_attributes(mender, number, output)) {
		output_close(output);
		mender->failed = true;
		return;
	}
	mender->numbers[mender->count++] = number;
	mender->bytes += entry_of(&parity->fileset, number)->size;
	if (mender->count == mender->most || mender->bytes >= BATCH_BYTES)
		commit_batch(mender);
}

/* Renames within the base, and syncs the new name's directory. Returns 0 or -errno. */
static int move(int base, const char *from, const char *to, bool replace)
{
	int old = parent_beneath(base, from, false), new = parent_beneath(base, to, true);
	int rc = old < 0 ? old : new < 0 ? new : 0;

	if (rc == 0 && replace)
		rc = renameat(old, last_name(from), new, last_name(to)) < 0 ? -errno : 0;
	else if (rc == 0)
		rc = rename_unless_taken(old, last_name(from), new, last_name(to));
	if (rc == 0 && !directory_sync_open(new, to))
		rc = -EIO;
	if (old >= 0)
		close(old);
	if (new >= 0)
		close(new);
	return rc;
}

static void move_back(struct mender *mender, uint64_t number)
{
	struct parity *parity = mender->parity;
	struct finding *finding = finding_of(parity, number);

	if (!is_as_surveyed(mender, number))
		return;

	int rc = move(parity->base, source_of(parity, number), name_of(parity, number), false);
	if (rc == 0) {
		succeed(parity, number);
	} else if (rc == -EXDEV) {
		finding->may_move = false;
		rewrite_file(mender, number);
	} else {
		fail(mender, number, rc);
	}
}

/* A name in the same directory that nothing has, to be freed. NULL means out of memory. */
static char *name_beside(const char *name)
{
	char *hidden = hidden_name(), *beside = NULL;

	if (hidden && asprintf(&beside, "%.*s%s", (int)(last_name(name) - name), name, hidden) < 0)
		beside = NULL;
	free(hidden);
	return beside;
}

static int make_link(struct mender *mender, uint64_t number, int parent)
{
	const struct fileset *fileset = &mender->parity->fileset;
	const struct entry *entry = entry_of(fileset, number);
	const char *name = name_of(mender->parity, number);
	struct timespec times[2];
	char *beside = name_beside(name);

	if (!beside)
		return -ENOMEM;
	times_of(entry, times);

	int rc =
		symlinkat(entry_target(fileset, entry), parent, last_name(beside)) < 0 ? -errno : 0;
	if (rc == 0) {
		(void)utimensat(parent, last_name(beside), times, AT_SYMLINK_NOFOLLOW);
		rc = move(mender->parity->base, beside, name,
			  finding_of(mender->parity, number)->condition != MISSING);
		if (rc < 0)
			unlinkat(parent, last_name(beside), 0);
	}
	free(beside);
	return rc;
}

/* Until its contents are in it, a directory must let its owner write. */
static int make_directory(struct mender *mender, uint64_t number, int parent)
{
	const char *name = name_of(mender->parity, number);
	mode_t mode = entry_of(&mender->parity->fileset, number)->mode;

	if (mkdirat(parent, last_name(name), (mode & ACCESSPERMS) | S_IRWXU) < 0)
		return -errno;
	return directory_sync_open(parent, name) ? 0 : -EIO;
}

static bool make(struct mender *mender, uint64_t number,
		 int (*maker)(struct mender *, uint64_t, int parent))
{
	int parent = parent_beneath(mender->parity->base, name_of(mender->parity, number), true);
	int rc = parent < 0 ? parent : maker(mender, number, parent);

	if (parent >= 0)
		close(parent);
	if (rc < 0)
		finding_of(mender->parity, number)->error = -rc;
	return rc == 0 || fail(mender, number, rc);
}

static void finish_directory(struct mender *mender, uint64_t number)
{
	struct parity *parity = mender->parity;

	int fd = open_beneath(parity->base, name_of(parity, number), O_RDONLY | O_DIRECTORY);
	int rc = fd < 0 ? fd : restore_attributes(fd, entry_of(&parity->fileset, number), ALLPERMS);

	if (fd >= 0)
		close(fd);
	if (rc == 0 || fail(mender, number, rc))
		succeed(parity, number);
}

/* Strays move only when nothing more is to be read from them. */
static void mend_entries(struct mender *mender)
{
	struct parity *parity = mender->parity;
	uint64_t count = parity->fileset.count, bytes = 0;

	for (uint64_t i = 0; i < count; i++)
		if (is_due(mender, i, S_IFREG) && !is_moved_back(finding_of(parity, i)))
			bytes += entry_of(&parity->fileset, i)->size;
	meter_begin("writing", bytes);

	for (uint64_t i = 0; i < count && !cli_interrupted(); i++) {
		if (is_due(mender, i, S_IFDIR))
			make(mender, i, make_directory);
		else if (is_due(mender, i, S_IFREG) && !is_moved_back(finding_of(parity, i)))
			rewrite_file(mender, i);
		else if (is_due(mender, i, S_IFLNK) && make(mender, i, make_link))
			succeed(parity, i);
	}
	commit_batch(mender);
	for (uint64_t i = 0; i < count && !cli_interrupted(); i++)
		if (is_due(mender, i, S_IFREG) && is_moved_back(finding_of(parity, i)))
			move_back(mender, i);
	commit_batch(mender);
	for (uint64_t i = count; i-- > 0;)
		if (is_due(mender, i, S_IFDIR) && !finding_of(parity, i)->error &&
		    !cli_interrupted())
			finish_directory(mender, i);
}

/*
 * A file that is about to be replaced may hold another's contents, as after a swap of names. It is
 * first given a name of its own, under which the next survey finds it, even after a kill.
 */
static bool set_lenders_aside(struct mender *mender)
{
	struct parity *parity = mender->parity;
	bool any = false;

	for (uint64_t i = 0; i < parity->fileset.count && !mender->failed; i++) {
		uint64_t lender = finding_of(parity, i)->stray
					  ? fileset_find(&parity->fileset, source_of(parity, i))
					  : NO_ENTRY;
		if (lender == NO_ENTRY || !is_due(mender, lender, S_IFREG) ||
		    finding_of(parity, lender)->condition == MISSING)
			continue;

		char *beside = name_beside(name_of(parity, lender));
		int rc = beside ? move(parity->base, name_of(parity, lender), beside, false)
				: -ENOMEM;

		if (rc == 0 || fail(mender, lender, rc))
			cli_print("%s: set aside as %s, as it holds the contents of %s",
				  name_of(parity, lender), beside, name_of(parity, i));
		finding_of(parity, lender)->condition = MISSING;
		any = true;
		free(beside);
	}
	return any;
}

/* Each file of a batch holds two descriptors. */
static size_t batch_limit(void)
{
	struct rlimit limit;

	return getrlimit(RLIMIT_NOFILE, &limit) == 0
		       ? max_u64(1, min_u64(limit.rlim_cur / 8, BATCH_FILES))
		       : 1;
}

enum exit_status parity_mend(struct parity *parity, bool force)
{
	struct mender mender = { parity, force, .most = batch_limit() };

	if (set_lenders_aside(&mender) && (mender.failed || parity_survey(parity) != EXIT_WELL))
		return EXIT_ERROR;

	/* A parity file that cannot be written is no reason to leave the files damaged. */
	bool well = parity_decode(parity);
	if (well) {
		mender.failed = !parity_rewrite(parity, force);
		mend_entries(&mender);
	}
	if (!well || !meter_show())
		return EXIT_ERROR;

	enum exit_status status = parity_report(parity);
	return mender.failed ? EXIT_ERROR : status;
}
