/* For inspect: a member's label, and the runs that a pool's database holds, each with its OTI. */
#include "tools/files/describe.h"
#include "fusefs/member/label.h"
#include "tools/pool/client.h"
#include "tools/pool/paths.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>
#include <uuid/uuid.h>

/* A member's directory stands for its label. */
int describe_label(const struct input *input, json_t **description)
{
	char pool[UUID_STR_LEN], member[UUID_STR_LEN];
	uint8_t bytes[LABEL_SIZE];
	struct label label;

	ssize_t size = system_disk.read(input->fd, bytes, sizeof(bytes), 0);
	if (size == -EISDIR)
		size = disk_load(&system_disk, input->fd, LABEL_NAME, bytes, sizeof(bytes));

	int rc = size < 0 ? -ENOMSG : label_parse(bytes, (size_t)size, &label);
	if (rc == 0) {
		uuid_unparse(label.pool, pool);
		uuid_unparse(label.member, member);
		*description = json_pack("{ss ss si ss ss}", "type", "label", "status", "intact",
					 "version", LABEL_VERSION, "pool", pool, "member", member);
	} else if (rc == -EBADMSG) {
		*description = json_pack("{ss ss}", "type", "label", "status", "damaged");
	} else {
		return rc;
	}
	return *description ? 0 : -ENOMEM;
}

static bool is_mountpoint(const char *path)
{
	char *absolute = path_absolute(path), *pool = absolute ? pool_mounted_at(absolute) : NULL;
	bool found = pool != NULL;

	free(pool);
	free(absolute);
	return found;
}

int describe_pool(const struct input *input, json_t **description)
{
	if (faccessat(input->fd, ROSTER_NAME, F_OK, 0) < 0 && !is_mountpoint(input->path))
		return -ENOMSG;

	json_t *runs = pool_ask(input->path, json_pack("{ss}", "command", "runs"));
	if (!runs)
		return -EIO;
	*description = json_pack("{ss ss}", "type", "pool", "status", "unchecked");
	return json_object_update_new(*description, runs) == 0 ? 0 : -ENOMEM;
}
