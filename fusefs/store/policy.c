/* Policies: the code, k and m that new data follows. An inode has its own, or its parent's. */
#include "fusefs/store/internal.h"

#include <inttypes.h>

int policy_check(const struct policy *policy, unsigned members, struct why *why)
{
	if (policy->code < 1 || policy->code > UINT8_MAX)
		return why_set(why, -EINVAL, "there is no such code");
	if (policy->k < 1 || policy->m < 1 || policy->k > MAX_MEMBERS || policy->m > MAX_MEMBERS)
		return why_set(why, -EINVAL, "k and m must each be from 1 to %d", MAX_MEMBERS - 1);
	if (policy->k + policy->m > members)
		return why_set(why, -EINVAL,
			       "k=%" PRId64 " and m=%" PRId64 " need %" PRId64
			       " members, and there are %u; lower k or m",
			       policy->k, policy->m, policy->k + policy->m, members);

	const char *refusal = lacuna_stripe_refusal((enum lacuna_code)policy->code,
						    (unsigned)policy->k, (unsigned)policy->m);
	if (refusal)
		return why_set(why, -EINVAL, "k=%" PRId64 " and m=%" PRId64 ": %s", policy->k,
			       policy->m, refusal);
	return 0;
}

int store_policy(struct store *store, int64_t inode, struct policy *policy, char source[PATH_MAX])
{
	struct meta *meta = store->meta;
	struct policy_row row;
	int rc = meta_get(meta, TABLE_INODE, &(struct inode){ .id = inode });

	if (rc == 0)
		rc = meta_policy_of(meta, inode, &row);
	if (rc == 0) {
		*policy = row.policy;
		rc = meta_path_of(meta, row.inode, source);
	}
	return rc;
}

static int change_policy(struct store *store, int64_t inode, const struct policy *policy,
			 struct why *why)
{
	int rc = in_snapshot(inode) || meta_count(store->meta, COUNTER_ROLLBACK, 0)
			 ? -EROFS
			 : commit_begin_change(store, CHANGE_SHRINK);
	unsigned staying = 0;

	if (rc == 0)
		rc = meta_get(store->meta, TABLE_INODE, &(struct inode){ .id = inode });
	if (rc < 0)
		return why_set(why, rc, "cannot set the policy: %s", strerror(-rc));
	if (!policy && inode == ROOT_INODE)
		return why_set(why, -EINVAL, "the root has nothing to inherit from");
	if (!policy) {
		meta_delete(store->meta, TABLE_POLICY, &(struct policy_row){ .inode = inode });
		return 0;
	}

	FOR_MEMBERS (store->members, member)
		staying += !member->row.leaving;
	rc = policy_check(policy, staying, why);
	if (rc < 0)
		return rc;

	unsigned usable = 0;
	FOR_MEMBERS (store->members, member)
		usable += member_usable(member);
	if (usable <= policy->m)
		return why_set(why, -EINVAL,
			       "only %u members can be written, too few for m=%" PRId64, usable,
			       policy->m);
	meta_put(store->meta, TABLE_POLICY,
		 &(struct policy_row){ .inode = inode, .policy = *policy });
	if (policy->m > members_strongest(store->members))
		members_set_strongest(store->members, (unsigned)policy->m);
	return 0;
}

/* If this is now the strongest policy, the journal must have as much parity before it returns. */
int store_set_policy(struct store *store, int64_t inode, const struct policy *policy,
		     struct why *why)
{
	int rc = change_policy(store, inode, policy, why);
	if (rc < 0)
		return rc;

	audit_policies(store);
	rc = store_commit(store);
	while (rc >= 0 && journal_parity(store->journal) < (int)members_strongest(store->members) &&
	       (rc = store_advance_checkpoint(store)) > 0)
		continue;
	return rc < 0 ? why_set(why, rc, "cannot commit the policy: %s", strerror(-rc)) : 0;
}
