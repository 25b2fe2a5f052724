/* Reads what one object stores, from its archives or from one of its replicas. */
#include "plugin/common/bytes.h"
#include "tools/archive/archive.h"
#include "tools/rescue/content.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

static enum exit_status decode_archives(const struct rescue *rescue, const struct version *version,
					const struct walk *walk)
{
	struct object object = { 0 };
	enum exit_status status = EXIT_WELL;

	for (size_t i = 0; i < version->count && status == EXIT_WELL; i++)
		if (!object_add(&object, &version->files[i]))
			status = EXIT_ERROR;
	if (status == EXIT_WELL)
		status = object_open(&object, version->model, rescue->arguments);
	if (status == EXIT_WELL)
		status = object_walk(&object, walk);
	object_close(&object);
	return status;
}

/* The metadata may be NULL, and then the replica is believed. */
static enum exit_status copy_replica(const struct input *input, const struct metadata *metadata,
				     const struct walk *walk)
{
	char sum[MD5_DIGEST_STRING_LENGTH];
	uint8_t bytes[1 << 16];
	MD5_CTX md5;

	if (metadata && input->size != metadata->length)
		return EXIT_LOST;
	MD5Init(&md5);
	for (uint64_t at = 0; at < input->size; at += sizeof(bytes)) {
		size_t size = min_u64(input->size - at, sizeof(bytes));

		if (!input_read(input, at, bytes, size))
			return EXIT_LOST;
		MD5Update(&md5, bytes, size);
		if (!walk_write(walk, at, bytes, size) ||
		    reader_step(walk, at, input->size) != EXIT_WELL)
			return EXIT_ERROR;
	}
	return !metadata || strcmp(MD5End(&md5, sum), metadata->etag) == 0 ? EXIT_WELL : EXIT_LOST;
}

static enum exit_status copy_any_replica(const struct version *version, const struct walk *walk)
{
	const struct metadata *metadata = version->model ? &version->model->metadata : NULL;
	struct output *output = walk->data;
	off_t start = lseek(output->fd, 0, SEEK_CUR);

	for (size_t i = 0; i < version->count; i++) {
		const struct input *input = version->files[i].input;

		if (input->foreign || !version->files[i].replica)
			continue;

		enum exit_status status = copy_replica(input, metadata, walk);
		if (status != EXIT_LOST)
			return status;
		cli_warn("%s: damaged; it does not match its ETag", input->path);
		if (ftruncate(output->fd, start) < 0 || lseek(output->fd, start, SEEK_SET) < 0) {
			output->error = errno;
			return cli_fail("%s: cannot write it: %s", output->path, strerror(errno));
		}
	}
	return EXIT_LOST;
}

enum exit_status stored_write(struct rescue *rescue, const struct entry *entry, uint64_t from,
			      uint64_t to, struct output *output)
{
	const struct version *version = &entry->history.version;
	struct walk walk = { "restoring",
			     .data = output,
			     .from = from,
			     .to = to,
			     .quiet = true,
			     .before = rescue->done,
			     .total = rescue->inventory.bytes };

	enum exit_status status = version->replica ? copy_any_replica(version, &walk)
						   : decode_archives(rescue, version, &walk);
	if (version->model)
		rescue->done += version->model->metadata.length;

	/* What cannot be read, or is too large for this filesystem, does not stop the rest. */
	bool fatal = cli_interrupted() || (output->error && output->error != EFBIG);
	return status == EXIT_ERROR && !fatal ? EXIT_LOST : status;
}
