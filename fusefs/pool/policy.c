/* Setting and showing policies: the code, k and m that new data follows. */
#include "fusefs/pool/internal.h"
#include "fusefs/segment/segment.h"

#include <inttypes.h>
#include <lacuna/stripe.h>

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

int pool_policy(struct pool *pool, int64_t inode, struct policy *policy, char source[PATH_MAX])
{
	struct meta *meta = rooms_lock(&pool->rooms);
	struct policy_row row;
	int rc = meta_get(meta, TABLE_INODE, &(struct inode){ .id = inode });

	if (rc == 0)
		rc = meta_policy_of(meta, inode, &row);
	if (rc == 0) {
		*policy = row.policy;
		rc = meta_path_of(meta, row.inode, source);
	}
	env_unlock(&pool->env);
	return rc;
}

static int check_members(struct pool *pool, const struct policy *policy, struct why *why)
{
	unsigned staying = 0, usable = 0;

	FOR_MEMBERS (pool->members, member) {
		staying += !member_row(member)->leaving;
		usable += member_may(member, BE_WRITTEN);
	}

	int rc = policy_check(policy, staying, why);
	if (rc == 0 && usable <= policy->m)
		return why_set(why, -EINVAL,
			       "only %u members can be written, too few for m=%" PRId64, usable,
			       policy->m);
	return rc;
}

static int change_policy(struct pool *pool, int64_t inode, const struct policy *policy,
			 struct why *why)
{
	struct meta *meta = journal_meta(pool->journal);
	int rc = in_snapshot(inode) || meta_count(meta, COUNTER_ROLLBACK, 0)
			 ? -EROFS
			 : io_begin_change(pool->rooms.io, CHANGE_SHRINK, ROOT_INODE);

	if (rc == 0)
		rc = meta_get(meta, TABLE_INODE, &(struct inode){ .id = inode });
	if (rc < 0)
		return why_set(why, rc, "cannot set the policy: %s", strerror(-rc));
	if (!policy && inode == ROOT_INODE)
		return why_set(why, -EINVAL, "the root has nothing to inherit from");
	if (policy && (rc = check_members(pool, policy, why)) < 0)
		return rc;

	meta_set_policy(meta, inode, policy);
	segments_count(pool->rooms.segments);
	io_note_policies(pool->rooms.io);
	return 0;
}

/* If this is now the strongest policy, the journal must have as much parity before it returns. */
static int commit_policy(struct pool *pool, struct why *why)
{
	int rc = txn_commit(pool->rooms.txns);

	while (rc >= 0 && journal_parity(pool->journal) < (int)members_strongest(pool->members) &&
	       (rc = txn_advance_checkpoint(pool->rooms.txns)) > 0)
		continue;
	return rc < 0 ? why_set(why, rc, "cannot commit the policy: %s", strerror(-rc)) : 0;
}

int pool_set_policy(struct pool *pool, int64_t inode, const struct policy *policy, struct why *why)
{
	env_lock(&pool->env);
	int rc = change_policy(pool, inode, policy, why);
	if (rc == 0)
		rc = commit_policy(pool, why);
	env_unlock(&pool->env);
	return rc;
}
