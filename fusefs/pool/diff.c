/*
 * Comparing two snapshots, inode by inode, and only those whose rows differ.
 *
 * A name that an inode has lost and one that it has gained are a rename. A file that was replaced
 * by a new one of the same name, as editors do, has changed. Times of access do not count.
 */
#include "fusefs/pool/internal.h"
#include "fusefs/pool/snapshots.h"

#include <stdio.h>

struct side {
	struct snapshot_row snapshot; /* all zeros for the present */
	struct inode inode;
	bool exists;
	struct entry name;
	char path[PATH_MAX + NAME_MAX + 2];
	struct xattr_row xattr;
};

struct diff {
	struct env *env;
	struct meta *meta;
	struct side old, new;
	difference_listener *listen;
	void *context;
	int error;
};

static bool get_linked(struct diff *diff, const struct side *side, int64_t id, struct inode *inode)
{
	inode->id = inode_in(side->snapshot.id, id);
	return meta_get(diff->meta, TABLE_INODE, inode) == 0 && inode->links > 0;
}

static bool is_kept(struct diff *diff, const struct side *side)
{
	return side->snapshot.id == PRESENT ||
	       meta_snapshot(diff->meta, side->snapshot.id, &(struct snapshot_row){ 0 }) == 0;
}

static bool may_go_on(struct diff *diff)
{
	if (diff->error == 0 && !(is_kept(diff, &diff->old) && is_kept(diff, &diff->new)))
		diff->error = meta_error(diff->meta) ? -EIO : -ESTALE;
	return diff->error == 0;
}

/* The path of the side's name, from its own root. */
static const char *path_of(struct diff *diff, struct side *side)
{
	char *path = side->path;

	if (bare_inode(side->inode.id) == ROOT_INODE)
		return "/";
	if (meta_path_of(diff->meta, side->name.parent, path) < 0)
		memcpy(path, "...", sizeof("..."));
	if (side->snapshot.id != PRESENT && path[0] == '/')
		path = strchrnul(path + strlen("/" SNAPSHOTS_NAME "/"), '/');

	size_t length = strcmp(path, "/") == 0 ? 0 : strlen(path);
	snprintf(path + length, NAME_MAX + 2, "/%s", side->name.name);
	return path;
}

static void tell(struct diff *diff, enum difference difference, struct side *side)
{
	if (!may_go_on(diff))
		return;

	const char *path = path_of(diff, side);
	const char *new_path = difference == DIFFERENCE_RENAMED ? path_of(diff, &diff->new) : NULL;
	if (!UNLOCKED(diff->env, diff->listen(diff->context, difference, path, new_path)))
		diff->error = -EINTR;
}

/* What the other side has under this side's name. */
static bool get_namesake(struct diff *diff, const struct side *side, const struct side *other,
			 struct entry *entry)
{
	*entry = side->name;
	entry->parent = inode_in(other->snapshot.id, entry->parent);
	return meta_get(diff->meta, TABLE_ENTRY, entry) == 0;
}

static bool next_name(struct diff *diff, struct side *side)
{
	return diff->error == 0 && side->exists && meta_next_name(diff->meta, &side->name) == 0;
}

static bool next_own_name(struct diff *diff, struct side *side, const struct side *other)
{
	struct entry namesake;

	while (next_name(diff, side))
		if (!get_namesake(diff, side, other, &namesake) ||
		    bare_inode(namesake.inode) != bare_inode(side->inode.id))
			return true;
	return false;
}

/* Whether each side has under this name an inode that the other lacks, and both are of one type. */
static bool is_replaced(struct diff *diff, const struct side *side, const struct side *other)
{
	struct entry namesake;

	return !other->exists && get_namesake(diff, side, other, &namesake) &&
	       namesake.type == side->name.type &&
	       !get_linked(diff, side, namesake.inode, &(struct inode){ 0 });
}

static void compare_names(struct diff *diff)
{
	struct side *old = &diff->old, *new = &diff->new;
	bool lost = true, gained = true;

	while (lost || gained) {
		lost = lost && next_own_name(diff, old, new);
		gained = gained && next_own_name(diff, new, old);
		if (lost && gained)
			tell(diff, DIFFERENCE_RENAMED, old);
		else if (lost && !is_replaced(diff, old, new))
			tell(diff, DIFFERENCE_REMOVED, old);
		else if (gained)
			tell(diff,
			     is_replaced(diff, new, old) ? DIFFERENCE_CHANGED : DIFFERENCE_ADDED,
			     new);
	}
}

static bool same_xattrs(struct diff *diff)
{
	struct xattr_row *old = &diff->old.xattr, *new = &diff->new.xattr;

	old->inode = diff->old.inode.id;
	new->inode = diff->new.inode.id;
	for (old->name[0] = new->name[0] = '\0';;) {
		int old_rc = meta_next_xattr(diff->meta, old);
		int new_rc = meta_next_xattr(diff->meta, new);

		if (old_rc < 0 || new_rc < 0)
			return old_rc == new_rc;
		if (strcmp(old->name, new->name) != 0 || old->size != new->size ||
		    memcmp(old->value, new->value, (size_t)old->size) != 0)
			return false;
	}
}

/* Shared bytes move together, so a file is unchanged if both sides find it in the same places. */
static bool same_data(struct diff *diff)
{
	for (int64_t at = 0;; env_yield(diff->env)) {
		struct extent old, new;
		int old_rc = meta_extent_from(diff->meta, diff->old.inode.id, at, &old);
		int new_rc = meta_extent_from(diff->meta, diff->new.inode.id, at, &new);

		if (old_rc < 0 || new_rc < 0)
			return old_rc == new_rc;
		if ((old.offset != new.offset && (old.offset > at || new.offset > at)) ||
		    old.run != new.run || old.skip - old.offset != new.skip - new.offset)
			return false;
		at = old.offset + old.length < new.offset + new.length ? old.offset + old.length
								       : new.offset + new.length;
	}
}

/* A program can put mtime back, but not ctime. A rename moves ctime too, but is no change here. */
static bool has_changed(struct diff *diff)
{
	const struct inode *old = &diff->old.inode, *new = &diff->new.inode;

	if (old->mode != new->mode || old->uid != new->uid || old->gid != new->gid ||
	    old->size != new->size || old->flags != new->flags ||
	    !same_instant(old->mtime, new->mtime))
		return true;
	return !same_instant(old->ctime, new->ctime) && !(same_xattrs(diff) && same_data(diff));
}

static void turn_to(struct diff *diff, struct side *side, int64_t id)
{
	side->exists = get_linked(diff, side, id, &side->inode);
	side->name = (struct entry){ .inode = side->inode.id };
}

static void compare(struct diff *diff, int64_t id)
{
	turn_to(diff, &diff->old, id);
	turn_to(diff, &diff->new, id);

	bool changed = (diff->old.exists && diff->new.exists) && has_changed(diff);
	if (id == ROOT_INODE) {
		if (changed)
			tell(diff, DIFFERENCE_CHANGED, &diff->new);
		return;
	}
	compare_names(diff);
	for (turn_to(diff, &diff->new, id); changed && next_name(diff, &diff->new);)
		tell(diff, DIFFERENCE_CHANGED, &diff->new);
}

static int compare_all(struct diff *diff, struct why *why)
{
	int64_t old = diff->old.snapshot.id, new = diff->new.snapshot.id;
	bool forwards = new == PRESENT || old <= new;
	struct changed changed = { .older = forwards ? old : new, .newer = forwards ? new : old };

	for (; diff->error == 0 && meta_next_changed(diff->meta, &changed) == 0;
	     env_yield(diff->env))
		compare(diff, changed.inode);
	if (!may_go_on(diff) && diff->error == -ESTALE)
		return why_set(why, -ESTALE, "a snapshot was deleted while it was being compared");
	return diff->error;
}

int pool_diff(struct pool *pool, const char *old, const char *new, difference_listener *listen,
	      void *context, struct why *why)
{
	struct diff *diff = calloc(1, sizeof(*diff));
	if (!diff)
		return -ENOMEM;

	diff->env = &pool->env;
	diff->meta = rooms_lock(&pool->rooms);
	diff->listen = listen;
	diff->context = context;

	int rc = snapshots_find(pool, old, &diff->old.snapshot, why);
	if (rc == 0 && new)
		rc = snapshots_find(pool, new, &diff->new.snapshot, why);
	if (rc == 0)
		rc = compare_all(diff, why);
	env_unlock(&pool->env);
	free(diff);
	return rc;
}

static bool stop_at_once(void *context, enum difference difference, const char *path,
			 const char *new_path)
{
	(void)context, (void)difference, (void)path, (void)new_path;
	return false;
}

int pool_current_snapshot(struct pool *pool, struct snapshot_row *snapshot)
{
	struct meta *meta = rooms_lock(&pool->rooms);
	struct why why;

	int rc = meta_count(meta, COUNTER_ROLLBACK, 0)
			 ? -ENOENT
			 : meta_snapshot_before(meta, INT64_MAX, snapshot);
	env_unlock(&pool->env);
	if (rc == 0)
		rc = pool_diff(pool, snapshot->name, NULL, stop_at_once, NULL, &why);
	return rc == -EINTR || rc == -ESTALE ? -ENOENT : rc;
}
