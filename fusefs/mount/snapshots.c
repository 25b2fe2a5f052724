/* The requests about snapshots. Each has its operands in "names". */
#include "fusefs/pool/snapshots.h"

#include "fusefs/fs/fs.h"
#include "fusefs/mount/service.h"

#include <errno.h>
#include <string.h>

struct call {
	const struct service *service;
	const struct audience *audience;
	char **names; /* ends with NULL */
	size_t count;
	json_t *result;
	struct why *why;
};

static int describe_taken(struct call *call, const struct snapshot_row *taken)
{
	call->result = json_pack("{so sb}", "name", json_text(taken->name), "hidden",
				 pool_hides_snapshots(call->service->pool));
	return 0;
}

static int flush_mappings(const struct service *service)
{
	return service->flush_mappings ? service->flush_mappings(service->context) : 0;
}

static int do_create(struct call *call)
{
	struct snapshot_row taken;

	int rc = flush_mappings(call->service);
	if (rc == 0)
		rc = pool_snapshot(call->service->pool, call->names[0], &taken, call->why);
	return rc < 0 ? rc : describe_taken(call, &taken);
}

/* The result has a name only if the newest snapshot is the same as the present. */
static int do_current(struct call *call)
{
	struct snapshot_row newest;

	int rc = flush_mappings(call->service);
	if (rc == 0)
		rc = pool_current_snapshot(call->service->pool, &newest);
	if (rc == 0)
		return describe_taken(call, &newest);
	call->result = json_object();
	return rc == -ENOENT ? 0 : rc;
}

static json_t *describe(struct call *call, const struct snapshot_row *snapshot,
			const uint64_t *frees)
{
	const struct service *service = call->service;
	json_t *name = json_text(snapshot->name);
	json_int_t created = snapshot->taken.seconds;

	if (frees)
		return json_pack("{so sI sI}", "name", name, "created", created, "frees",
				 (json_int_t)*frees);

	rooms_lock(pool_rooms(service->pool));
	bool in_use = service->fs && fs_is_reading(service->fs, snapshot->id);
	rooms_unlock(pool_rooms(service->pool));
	return json_pack("{so sI sI sb}", "name", name, "created", created, "id",
			 (json_int_t)snapshot->id, "in_use", in_use);
}

/* For users, with `frees`; or without, and with what pruning needs to know. */
static int list(struct call *call, uint64_t *frees)
{
	struct snapshot_row snapshot = { 0 };
	json_t *all = json_array();
	int rc = 0;

	while (rc == 0 &&
	       (rc = pool_next_snapshot(call->service->pool, snapshot.id, &snapshot, frees)) == 0)
		rc = json_array_append_new(all, describe(call, &snapshot, frees)) < 0 ? -ENOMEM : 0;
	call->result = json_pack("{so}", "snapshots", all);
	return rc == -ENOENT ? 0 : rc;
}

static int do_list(struct call *call)
{
	return list(call, &(uint64_t){ 0 });
}

static int do_names(struct call *call)
{
	return list(call, NULL);
}

static int do_delete(struct call *call)
{
	call->result = json_object();
	return pool_delete_snapshots(call->service->pool, call->names, call->count, call->why);
}

/* If there is no memory to say which are deleted, the reply fails and no more of them are. */
static bool spare_if_in_use(void *context, const struct snapshot_row *snapshot)
{
	struct call *call = context;

	if (call->service->fs && fs_is_reading(call->service->fs, snapshot->id))
		return true;
	if (json_object_set_new(call->result, snapshot->name, json_true()) == 0)
		return false;
	json_decref(call->result);
	call->result = NULL;
	return true;
}

/* Deletes those of the snapshots that are not being read. The result has a key for each. */
static int do_prune(struct call *call)
{
	call->result = json_object();
	return pool_prune_snapshots(call->service->pool, call->names, call->count, spare_if_in_use,
				    call, call->why);
}

static int do_rename(struct call *call)
{
	call->result = json_object();
	return pool_rename_snapshot(call->service->pool, call->names[0], call->names[1], call->why);
}

/* Escaped paths hold no tab, so the line can be taken apart. */
static bool say_difference(void *context, enum difference difference, const char *path,
			   const char *new_path)
{
	static const char *const words[] = { "added", "removed", "changed", "renamed" };
	const struct audience *audience = ((struct call *)context)->audience;
	char *first = text_escape(path), *second = text_escape(new_path ? new_path : "");
	json_t *event = first && second ? json_pack("{ss++++}", "say", words[difference], "\t",
						    first, new_path ? "\t" : "", second)
					: NULL;
	bool said = event != NULL;

	if (said)
		audience->hear(audience->context, event);
	json_decref(event);
	free(first);
	free(second);
	return said && !audience->gone(audience->context);
}

static int do_diff(struct call *call)
{
	call->result = json_object();
	return pool_diff(call->service->pool, call->names[0], call->names[1], say_difference, call,
			 call->why);
}

static int do_rollback(struct call *call)
{
	struct snapshot_row taken;

	if (call->service->mountpoint)
		return why_set(call->why, -EBUSY,
			       "cannot roll back while the pool is mounted at %s; unmount it first",
			       call->service->mountpoint);

	int rc = pool_roll_back(call->service->pool, call->names[0], &taken, call->why);
	if (rc < 0)
		return rc;

	/* A filesystem deletes what has lost its links, which no later snapshot should hold. */
	struct fs *fs;
	if (fs_open(&fs, pool_rooms(call->service->pool), &(struct fs_options){ 0 }) == 0)
		fs_close(fs);
	return describe_taken(call, &taken);
}

static const struct snapshot_request {
	const char *command;
	int (*run)(struct call *call);
	size_t names; /* at least */
	enum service_kind kind;
} requests[] = {
	{ "snapshot create", do_create, 0, SERVICE_CHANGE },
	{ "snapshot current", do_current, 0, SERVICE_QUESTION },
	{ "snapshot list", do_list, 0, SERVICE_QUESTION },
	{ "snapshot names", do_names, 0, SERVICE_QUESTION },
	{ "snapshot delete", do_delete, 1, SERVICE_CHANGE },
	{ "snapshot prune", do_prune, 1, SERVICE_CHANGE },
	{ "snapshot rename", do_rename, 2, SERVICE_CHANGE },
	{ "snapshot diff", do_diff, 1, SERVICE_QUESTION },
	{ "snapshot rollback", do_rollback, 1, SERVICE_CHANGE },
	{ 0 },
};

const struct snapshot_request *snapshots_request(const char *command, enum service_kind *kind)
{
	for (const struct snapshot_request *known = requests; command && known->command; known++) {
		if (strcmp(known->command, command) == 0) {
			*kind = known->kind;
			return known;
		}
	}
	return NULL;
}

static int take_names(struct call *call, const json_t *names)
{
	call->names = calloc(json_array_size(names) + 1, sizeof(*call->names));
	if (!call->names)
		return -ENOMEM;

	for (; call->count < json_array_size(names); call->count++) {
		const char *text = json_string_value(json_array_get(names, call->count));
		char *name = text ? strdup(text) : NULL;

		if (!name)
			return text ? -ENOMEM : -EINVAL;
		text_unescape(name);
		call->names[call->count] = name;
	}
	return 0;
}

int snapshots_answer(const struct service *service, const struct snapshot_request *request,
		     const json_t *names, const struct audience *audience, json_t **result,
		     struct why *why)
{
	struct call call = { .service = service, .audience = audience, .why = why };

	int rc = take_names(&call, names);
	if (rc == 0)
		rc = call.count < request->names ? -EINVAL : request->run(&call);
	while (call.count > 0)
		free(call.names[--call.count]);
	free(call.names);
	if (rc < 0)
		json_decref(call.result);
	*result = rc < 0 ? NULL : call.result;
	return rc == 0 && !*result ? -ENOMEM : rc;
}
