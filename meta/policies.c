#include "meta/internal.h"
#include "meta/queries.h"

#include <sys/stat.h>

bool policy_stronger(const struct policy *a, const struct policy *b)
{
	return a->m != b->m ? a->m > b->m : a->k < b->k;
}

int meta_next_policy(struct meta *meta, int64_t after, struct policy_row *policy)
{
	return first_row(meta, TABLE_POLICY, policy,
			 "SELECT * FROM policy WHERE inode > ? ORDER BY inode", &after);
}

static bool has_one_policy(struct meta *meta)
{
	struct policy_cache *cache = &meta->policies;

	if (cache->count == POLICIES_UNCOUNTED)
		cache->count = meta_next_policy(meta, ROOT_INODE, &(struct policy_row){ 0 }) == 0
				       ? POLICIES_SEVERAL
				       : POLICIES_ONE;
	return cache->count == POLICIES_ONE;
}

static bool get_own(struct meta *meta, int64_t inode, struct policy_row *policy)
{
	struct policy_row *slot = &meta->policies.recent[(uint64_t)inode % RECENT_POLICIES];

	if (inode != 0 && slot->inode == inode) {
		*policy = *slot;
		return true;
	}
	policy->inode = inode;
	if (meta_get(meta, TABLE_POLICY, policy) < 0)
		return false;
	if (!in_snapshot(inode))
		*slot = *policy;
	return true;
}

static int64_t epoch_of(struct meta *meta)
{
	return meta_count(meta, COUNTER_INHERITANCE, 0);
}

static bool get_noted(struct meta *meta, struct inheritance note, struct policy_row *policy)
{
	return note.policy != 0 && note.epoch == epoch_of(meta) &&
	       get_own(meta, note.policy, policy);
}

static struct found_note *slot_for(struct meta *meta, int64_t inode)
{
	return &meta->found_notes[(uint64_t)inode % RECENT_INODES];
}

/* Finds an inode's policy, if that takes no climb. */
static bool get_known(struct meta *meta, int64_t id, struct policy_row *policy)
{
	const struct found_note *slot = slot_for(meta, id);
	struct inode inode = { .id = id };

	if (in_snapshot(id))
		return get_own(meta, id, policy);
	if (has_one_policy(meta))
		return get_own(meta, ROOT_INODE, policy);
	return (slot->inode == id && get_noted(meta, slot->note, policy)) ||
	       (meta_get(meta, TABLE_INODE, &inode) == 0 &&
		get_noted(meta, inode.inherited, policy)) ||
	       get_own(meta, id, policy);
}

static bool begin_search(struct meta *meta, struct policy_search *search)
{
	struct inode inode = { .id = search->inode };

	if (get_known(meta, search->inode, &search->best))
		return false;
	if (!in_snapshot(inode.id))
		meta_get(meta, TABLE_INODE, &inode);
	*search = (struct policy_search){ .inode = search->inode,
					  .epoch = epoch_of(meta),
					  .ctime = inode.ctime,
					  .name.inode = search->inode };
	return meta_error(meta) == 0;
}

/* An inode without a name follows the root. Returns false, as the search is over. */
static bool end_search(struct meta *meta, struct policy_search *search)
{
	struct inode inode = { .id = search->inode };

	if (search->best.inode == 0 && !get_own(meta, ROOT_INODE, &search->best))
		meta_fail(meta, "the root has no policy");
	if (!in_snapshot(inode.id) && meta_get(meta, TABLE_INODE, &inode) == 0 &&
	    same_instant(inode.ctime, search->ctime)) {
		inode.inherited = (struct inheritance){ search->epoch, search->best.inode };
		*slot_for(meta, inode.id) = (struct found_note){ inode.id, inode.inherited };
		recent_remember(meta, &inode);
	}
	return false;
}

/* Passes over the inode's other names in the same directory. */
static bool turn_to_next_parent(struct meta *meta, struct policy_search *search)
{
	search->name.parent++;
	search->name.name[0] = '\0';
	if (meta_next_name(meta, &search->name) < 0)
		return end_search(meta, search);
	search->directory = search->name.parent;
	search->depth = 0;
	return true;
}

/* A directory has one name, so there is one way up from it. */
static bool climb(struct meta *meta, struct policy_search *search)
{
	int64_t parent = search->name.parent;
	struct policy_row offered;
	struct entry above;

	if (get_known(meta, search->directory, &offered)) {
		if (!in_snapshot(parent))
			*slot_for(meta, parent) =
				(struct found_note){ parent, { search->epoch, offered.inode } };
		if (policy_stronger(&offered.policy, &search->best.policy))
			search->best = offered;
		search->directory = 0;
	} else if (search->directory == ROOT_INODE || ++search->depth == MAX_DEPTH) {
		meta_fail(meta, "an inode has no policy above it");
	} else {
		search->directory = meta_entry_of(meta, search->directory, &above) == 0
					    ? above.parent
					    : ROOT_INODE;
	}
	return meta_error(meta) == 0;
}

bool meta_search_policy(struct meta *meta, struct policy_search *search)
{
	if (search->name.inode == 0)
		return search->inode != 0 ? begin_search(meta, search) : end_search(meta, search);
	return search->directory == 0 ? turn_to_next_parent(meta, search) : climb(meta, search);
}

int meta_policy_of(struct meta *meta, int64_t inode, struct policy_row *policy)
{
	if (get_known(meta, inode, policy))
		return meta_error(meta);

	struct policy_search search = { .inode = inode };
	while (meta_search_policy(meta, &search))
		continue;
	*policy = search.best;
	return meta_error(meta);
}

void meta_void_inheritance(struct meta *meta)
{
	meta_count(meta, COUNTER_INHERITANCE, 1);
}

void meta_set_policy(struct meta *meta, int64_t inode, const struct policy *policy)
{
	if (policy)
		meta_put(meta, TABLE_POLICY, &(struct policy_row){ inode, .policy = *policy });
	else
		meta_delete(meta, TABLE_POLICY, &(struct policy_row){ .inode = inode });
	meta_void_inheritance(meta);
}

/* Here and below, a policy that cannot be found without a climb is all zeros. */
static struct policy_row offered_by(struct meta *meta, int64_t directory)
{
	struct policy_row policy;

	return directory != 0 && get_known(meta, directory, &policy) ? policy
								     : (struct policy_row){ 0 };
}

/* Only one other name is tried, as most files have all of theirs under one policy. */
static bool survives_loss(struct meta *meta, int64_t id, int64_t source, int64_t left)
{
	int64_t lost = offered_by(meta, left).inode;
	struct entry other;

	return (lost != 0 && lost != source) || (meta_entry_of(meta, id, &other) == 0 &&
						 offered_by(meta, other.parent).inode == source);
}

/* The inode on which the policy is set that a file with other names now follows, or 0. */
static int64_t source_among_links(struct meta *meta, const struct inode *inode, int64_t left,
				  int64_t entered)
{
	struct policy_row held, offered = offered_by(meta, entered);

	if (!get_noted(meta, inode->inherited, &held) || (entered != 0 && offered.inode == 0))
		return 0;
	if (offered.inode == held.inode || policy_stronger(&offered.policy, &held.policy))
		return offered.inode;
	return left == 0 || survives_loss(meta, inode->id, held.inode, left) ? held.inode : 0;
}

void meta_inherit(struct meta *meta, struct inode *inode, int64_t left, int64_t entered)
{
	bool is_directory = S_ISDIR(inode->mode);

	if (!is_directory && slot_for(meta, inode->id)->inode == inode->id)
		slot_for(meta, inode->id)->inode = 0;
	if (inode->links == 0 || left == entered || has_one_policy(meta) ||
	    get_own(meta, inode->id, &(struct policy_row){ 0 }))
		return;

	int64_t source = entered != 0 && (is_directory || inode->links == 1)
				 ? offered_by(meta, entered).inode
				 : source_among_links(meta, inode, left, entered);
	if (is_directory && left != 0 && (source == 0 || source != offered_by(meta, left).inode))
		meta_void_inheritance(meta);
	inode->inherited = (struct inheritance){ epoch_of(meta), source };
}
