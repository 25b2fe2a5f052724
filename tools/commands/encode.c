/* lacuna encode: a file or a stream into k+m loose fragments, a run at a time. */
#include "fusefs/common/text.h"
#include "tools/cli/progress.h"
#include "tools/commands/commands.h"
#include "tools/loose/loose.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <uuid/uuid.h>

/* A directory that gets one fragment, or all of them. */
struct site {
	const char *directory;
	struct stat status;
	bool made;
	struct predecessors old;
};

struct encoder {
	const char *path;
	struct site sites[LACUNA_STRIPE_MAX_FRAGMENTS];
	unsigned site_count;
	int fd;
	struct stat status;
	struct run run;
	unsigned width;
	uint32_t capacity;
	struct lacuna_stripe *stripe;
	uint8_t *source; /* a run and one byte more, to tell whether the run is the last */
	uint8_t *images[LACUNA_STRIPE_MAX_FRAGMENTS];
	struct output outputs[LACUNA_STRIPE_MAX_FRAGMENTS];
};

static bool choose_code(const struct arguments *arguments, struct run *run)
{
	*run = (struct run){ .kind = FRAGMENT_LOOSE, .code = LACUNA_RS, .k = 4, .m = 2 };
	if (!cli_code(arguments, &run->code) ||
	    !cli_number(arguments, "data", 1, LACUNA_STRIPE_MAX_FRAGMENTS, &run->k) ||
	    !cli_number(arguments, "parity", 1, LACUNA_STRIPE_MAX_FRAGMENTS, &run->m))
		return false;

	const char *refusal = lacuna_stripe_refusal(run->code, run->k, run->m);
	if (refusal)
		cli_fail("cannot use %s at %u+%u: %s", lacuna_code_name(run->code), run->k, run->m,
			 refusal);
	return !refusal;
}

static bool open_source(struct encoder *encoder)
{
	bool standard = strcmp(encoder->path, "-") == 0;

	encoder->fd = standard ? dup(STDIN_FILENO) : open(encoder->path, O_RDONLY | O_NOCTTY);
	if (standard)
		encoder->path = "stdin";
	if (encoder->fd < 0 || fstat(encoder->fd, &encoder->status) < 0)
		cli_fail("%s: cannot open it: %s", encoder->path, strerror(errno));
	else if (S_ISDIR(encoder->status.st_mode))
		cli_fail("%s: it is a directory; pipe it through tar, and encode '-'",
			 encoder->path);
	else
		return true;
	return false;
}

static bool allocate(struct encoder *encoder)
{
	struct run *run = &encoder->run;

	encoder->width = run->k + run->m;
	encoder->capacity = run->length = loose_capacity(run->k, run->m);
	encoder->source = malloc(encoder->capacity + 1);

	bool ready = encoder->source &&
		     lacuna_stripe_new(&encoder->stripe, run->code, run->k, run->m) == 0 &&
		     run_shape(run, encoder->stripe) == 0;
	for (unsigned i = 0; ready && i < encoder->width; i++) {
		encoder->images[i] = malloc(run_size(run));
		ready = encoder->images[i];
	}
	if (!ready)
		cli_fail("out of memory");
	return ready;
}

/* A shell wildcard should find the fragments of a hidden file too. */
static const char *stem_of(const struct encoder *encoder)
{
	const char *name = basename(encoder->path);

	return name + (name[0] == '.');
}

static bool choose_sites(const struct arguments *arguments, struct encoder *encoder)
{
	unsigned count = (unsigned)arguments->count - 1, width = encoder->run.k + encoder->run.m;

	if (count != 1 && count != width) {
		cli_fail("%u+%u makes %u fragments, so name one directory or %u, and not %u",
			 encoder->run.k, encoder->run.m, width, width, count);
		return false;
	}
	for (unsigned i = 0; i < count; i++)
		encoder->sites[i].directory = arguments->operands[i + 1];
	encoder->site_count = count;
	return true;
}

static bool prepare_site(struct encoder *encoder, struct site *site, bool force)
{
	if (!directory_prepare(site->directory, &site->made))
		return false;

	/* A directory that is named twice has its old fragments removed once. */
	bool known = stat(site->directory, &site->status) == 0;
	for (const struct site *other = encoder->sites; known && other < site; other++)
		if (same_file(&other->status, &site->status))
			return true;

	if (!predecessors_find(&site->old, site->directory, stem_of(encoder), &encoder->status))
		return false;
	if (site->old.count == 0 || force)
		return true;
	cli_fail("%s exists; choose another directory, or replace it with --force",
		 site->old.paths[0]);
	return false;
}

static bool create_fragment(struct encoder *encoder, unsigned index, bool force)
{
	const char *directory = encoder->sites[encoder->site_count > 1 ? index : 0].directory;
	struct stat status;
	bool created = false;
	char *path;

	char *name = loose_name(stem_of(encoder), index, encoder->width);
	if (!name || asprintf(&path, "%s/%s", directory, name) < 0) {
		free(name);
		cli_fail("out of memory");
		return false;
	}

	bool exists = stat(path, &status) == 0;
	if (exists && (same_file(&status, &encoder->status) || !S_ISREG(status.st_mode)))
		cli_fail("%s is in the way; choose another directory", path);
	else if (exists && !force)
		cli_fail("%s exists; choose another directory, or replace it with --force", path);
	else
		created = output_create(&encoder->outputs[index], path,
					mode_for_copy(encoder->status.st_mode), exists);
	free(path);
	free(name);
	return created;
}

static bool write_run(struct encoder *encoder)
{
	struct run *run = &encoder->run;

	int rc = run_shape(run, encoder->stripe);
	if (rc == 0)
		rc = run_encode(run, encoder->stripe, encoder->source, encoder->images);
	if (rc < 0) {
		cli_fail("cannot encode: %s", strerror(-rc));
		return false;
	}
	for (unsigned i = 0; i < encoder->width; i++)
		if (!output_write(&encoder->outputs[i], encoder->images[i], run_size(run)))
			return false;
	run->position += run_size(run);
	run->sequence += run->length;
	return true;
}

static bool write_runs(struct encoder *encoder)
{
	struct run *run = &encoder->run;

	uuid_generate_random(run->owner);
	for (size_t held = 0; !run->last; held = 1) {
		ssize_t got = read_fully(encoder->fd, encoder->source + held,
					 encoder->capacity + 1 - held);
		if (got < 0) {
			cli_fail("%s: %s; no fragment was written", encoder->path,
				 got == -EINTR ? "interrupted" : strerror((int)-got));
			return false;
		}

		held += (size_t)got;
		run->last = held <= encoder->capacity;
		run->length = run->last ? (uint32_t)held : encoder->capacity;
		if (!write_run(encoder))
			return false;
		if (!run->last)
			encoder->source[0] = encoder->source[encoder->capacity];
		progress_show("encoding", run->sequence, (uint64_t)encoder->status.st_size);
	}
	return true;
}

/* Fragments of a file that changed as it was read would hold no version of it. */
static bool source_unchanged(const struct encoder *encoder)
{
	const struct stat *then = &encoder->status;
	struct stat now;

	if (!S_ISREG(then->st_mode) ||
	    (fstat(encoder->fd, &now) == 0 && now.st_size == then->st_size &&
	     memcmp(&now.st_mtim, &then->st_mtim, sizeof(now.st_mtim)) == 0))
		return true;
	cli_fail("%s changed while it was read; no fragment was written. Try again when it is at "
		 "rest",
		 encoder->path);
	return false;
}

static void release(struct encoder *encoder)
{
	for (unsigned i = 0; i < encoder->width; i++) {
		output_close(&encoder->outputs[i]);
		free(encoder->images[i]);
	}
	for (unsigned i = 0; i < encoder->site_count; i++)
		predecessors_free(&encoder->sites[i].old);
	free(encoder->source);
	lacuna_stripe_free(encoder->stripe);
	if (encoder->fd >= 0)
		close(encoder->fd);
}

static enum exit_status encode(const struct arguments *arguments)
{
	struct encoder encoder = { arguments->operands[0], .fd = -1 };
	const struct run *run = &encoder.run;
	bool force = cli_value(arguments, "force");

	cli_catch_interrupts();
	bool well = choose_code(arguments, &encoder.run) && choose_sites(arguments, &encoder) &&
		    open_source(&encoder) && allocate(&encoder);
	for (unsigned i = 0; well && i < encoder.site_count; i++)
		well = prepare_site(&encoder, &encoder.sites[i], force);
	for (unsigned i = 0; well && i < encoder.width; i++)
		well = create_fragment(&encoder, i, force);
	well = well && write_runs(&encoder) && source_unchanged(&encoder) &&
	       outputs_commit(encoder.outputs, encoder.width);
	for (unsigned i = 0; well && i < encoder.site_count; i++)
		well = predecessors_remove(&encoder.sites[i].old, encoder.sites[i].directory, run);
	release(&encoder);

	if (!well) {
		for (unsigned i = encoder.site_count; i-- > 0;)
			if (encoder.sites[i].made)
				rmdir(encoder.sites[i].directory);
		return EXIT_ERROR;
	}
	cli_print("%s: %u fragments of %s in %s; any %u of them decode", encoder.path,
		  encoder.width, size_text(run->position).text,
		  encoder.site_count == 1 ? encoder.sites[0].directory : "the directories named",
		  run->k);
	return EXIT_WELL;
}

const struct command encode_command = {
	.name = "encode",
	.synopsis = "FILE DIR... [--code C] [-k K] [-m M]",
	.summary = "turn a file into k+m fragments, of which any k bring it back",
	.details = "Writes k+m fragment files into DIR, which is made if it is missing. FILE may be\n"
	           "'-' for standard input. The fragments describe themselves, so they can be\n"
	           "renamed. Keep each on a different disk: any m may be lost.\n\n"
	           "With k+m directories, each gets one fragment.",
	.example = "lacuna encode photos.tar fragments -k 6 -m 3",
	.options = {
		{ 0, "code", "C", "rs (default), ldpc-staircase, ldpc-triangle, rlnc or rs-rizzo" },
		{ 'k', "data", "K", "data fragments (default 4)" },
		{ 'm', "parity", "M", "parity fragments (default 2)" },
		{ 'f', "force", NULL, "replace the fragments of an earlier FILE, all of them" },
	},
	.min_operands = 2,
	.max_operands = ANY_NUMBER,
	.run = encode,
};
