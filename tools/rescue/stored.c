/* Reads what one object stores, from its archives or from its replicas. */
#include "plugin/common/bytes.h"
#include "tools/archive/archive.h"
#include "tools/rescue/content.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

/* Here and below, the decryption is NULL if the bytes are wanted as they are stored. */
static enum exit_status decode_archives(const struct rescue *rescue, const struct version *version,
					const struct walk *walk, struct decryption *decryption)
{
	struct object object = { .filter = decryption ? decryption_apply : NULL,
				 .filter_context = decryption };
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

/* Without the version's metadata, the replica is believed. */
static enum exit_status copy_replica(const struct version *version, const struct input *input,
				     const struct walk *walk, struct decryption *decryption)
{
	const struct metadata *metadata = version->model ? &version->model->metadata : NULL;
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
		if ((decryption && !decryption_apply(decryption, bytes, size)) ||
		    !walk_write(walk, at, bytes, size) ||
		    reader_step(walk, at, input->size) != EXIT_WELL)
			return EXIT_ERROR;
	}
	return !metadata || strcmp(MD5End(&md5, sum), metadata->etag) == 0 ? EXIT_WELL : EXIT_LOST;
}

/* One pass over a replica, or with NULL over the archives. */
static enum exit_status read_once(const struct rescue *rescue, const struct entry *entry,
				  struct input *replica, const struct walk *walk)
{
	const struct version *version = &entry->history.version;
	struct decryption state, *decryption = entry->cipher.open && walk->data ? &state : NULL;
	enum exit_status status = EXIT_ERROR;

	if (!decryption || decryption_begin(decryption, &entry->cipher))
		status = replica ? copy_replica(version, replica, walk, decryption)
				 : decode_archives(rescue, version, walk, decryption);
	if (replica && status == EXIT_LOST)
		archive_fails_etag(replica);
	if (decryption && !decryption_end(decryption) && status == EXIT_WELL) {
		cli_warn("%s: once decrypted, it does not match its ETag", entry->title);
		return EXIT_LOST;
	}
	return status;
}

/* Takes the first replica that is whole. A thorough walk, which writes nothing, reads them all. */
static enum exit_status read_replicas(const struct rescue *rescue, const struct entry *entry,
				      const struct walk *walk)
{
	const struct version *version = &entry->history.version;
	struct output *output = walk->data;
	off_t start = output ? lseek(output->fd, 0, SEEK_CUR) : 0;
	enum exit_status best = EXIT_LOST;

	for (size_t i = 0; i < version->count; i++) {
		struct input *input = version->files[i].input;

		if (input->foreign || !version->files[i].replica)
			continue;

		enum exit_status status = read_once(rescue, entry, input, walk);
		if (status == EXIT_ERROR || (status == EXIT_WELL && !walk->thorough))
			return status;
		best = status == EXIT_WELL ? status : best;
		if (output &&
		    (ftruncate(output->fd, start) < 0 || lseek(output->fd, start, SEEK_SET) < 0)) {
			output->error = errno;
			return cli_fail("%s: cannot write it: %s", output->path, strerror(errno));
		}
	}
	return best;
}

enum exit_status stored_write(struct rescue *rescue, const struct entry *entry, uint64_t from,
			      uint64_t to, struct output *output)
{
	const struct version *version = &entry->history.version;
	struct walk walk = { rescue->work,
			     .thorough = !output,
			     .data = output,
			     .from = from,
			     .to = to,
			     .quiet = true,
			     .before = rescue->done,
			     .total = rescue->inventory.bytes };

	enum exit_status status = version->replica ? read_replicas(rescue, entry, &walk)
						   : read_once(rescue, entry, NULL, &walk);
	if (version->model)
		rescue->done += version->model->metadata.length;

	/* What cannot be read, or is too large for this filesystem, does not stop the rest. */
	bool fatal = cli_interrupted() || (output && output->error && output->error != EFBIG);
	return status == EXIT_ERROR && !fatal ? EXIT_LOST : status;
}
