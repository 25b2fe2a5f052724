/* A file's extents: they never overlap, and neighbours that continue each other are one. */
#include "fusefs/extent/internal.h"

/* The work that a punch does at once, in extents. A run costs a commit as much as several. */
#define PUNCH_BUDGET 2048
#define MIN_RUN_COST 8
#define MAX_RUN_COST 64

/* Giving back so many promised bytes frees more than one more row takes. */
#define PAYS_FOR_A_ROW 4096

struct extents *extents_new(const struct rooms *rooms)
{
	struct extents *extents = malloc(sizeof(*extents));
	if (!extents)
		return NULL;

	*extents = (struct extents){ .env = rooms->env,
				     .journal = rooms->journal,
				     .meta = rooms->meta,
				     .segments = rooms->segments,
				     .space = rooms->space,
				     .txns = rooms->txns,
				     .churn = 1 };
	promises_load(extents);
	return extents;
}

void extents_free(struct extents *extents)
{
	if (!extents)
		return;
	map_clear(&extents->touched_runs);
	map_clear(&extents->touched_segments);
	map_clear(&extents->promised);
	map_clear(&extents->promised_under);
	free(extents);
}

uint64_t extents_churn(const struct extents *extents)
{
	return extents->churn;
}

static void write_extent(struct meta *meta, const void *row, struct interval part, bool put)
{
	struct extent extent = extent_part(row, part);

	(put ? meta_put : meta_delete)(meta, TABLE_EXTENT, &extent);
}

/* Short extents have many neighbours in their run, all of which will be counted. */
static int64_t cost_of_punching(const struct extents *extents, const struct extent *extent)
{
	if (map_get(&extents->touched_runs, extent->run))
		return 1;
	return (int64_t)min_u64(MIN_RUN_COST + (256 << 10) / (uint64_t)extent->length,
				MAX_RUN_COST);
}

/* Punches extents until the budget is spent, and leaves in *rest what that did not reach. */
static int64_t punch_some(struct extents *extents, int64_t inode, struct interval *rest,
			  int64_t budget)
{
	int64_t change = 0;
	struct extent old;

	while (rest->start < rest->end &&
	       meta_extent_from(extents->meta, inode, rest->start, &old) == 0 &&
	       old.offset < rest->end) {
		if (budget <= 0)
			return change;
		budget -= cost_of_punching(extents, &old);
		extents_touch_run(extents, old.run);

		struct interval punched =
			range_cut(extents->meta, &old, extent_interval(&old), *rest, write_extent);
		change -= interval_length(punched);
		rest->start = punched.end;
	}
	rest->start = rest->end;
	return change;
}

static int64_t punch_all(struct extents *extents, int64_t inode, struct interval cut)
{
	return punch_some(extents, inode, &cut, INT64_MAX);
}

static bool continues_into(struct meta *meta, const struct extent *before,
			   const struct extent *extent)
{
	return before->offset + before->length == extent->offset && before->run == extent->run &&
	       before->skip + before->length == extent->skip &&
	       meta_tombstone_of(meta, before, &(struct tombstone){ 0 }) == -ENOENT;
}

/*
 * New bytes are the last in their run, so only the extent before them can continue into them. One
 * lookup finds that extent and shows that the range is a hole; for an append, it needs no query.
 */
int64_t extents_assign(struct extents *extents, const struct extent *extent)
{
	struct range range = { extent->inode, extent->offset, extent->length };
	int64_t change = extent->length + trim_uncover(extents, range);
	struct meta *meta = extents->meta;
	struct extent before;

	extents_end_promise(extents, range);

	int rc = meta_any_extent_before(meta, range.inode, range_end(range), &before);
	if (rc == 0 && before.offset + before.length > range.offset) {
		change += punch_all(extents, range.inode, interval_of(range));
		rc = meta_any_extent_before(meta, range.inode, range.offset, &before);
	}
	if (rc == 0 && continues_into(meta, &before, extent)) {
		before.length += extent->length;
		extent = &before;
	}
	meta_put(extents->meta, TABLE_EXTENT, extent);
	extents->churn++;
	return change;
}

int64_t extents_punch(struct extents *extents, struct range range)
{
	struct interval rest = interval_of(range);

	extents_end_promise(extents, range);

	int64_t change = punch_some(extents, range.inode, &rest,
				    extents->env->options.small_metadata ? 1 : PUNCH_BUDGET);
	if (rest.start < rest.end) {
		/* No extent may cross the end of a tombstone. */
		change += punch_all(extents, range.inode,
				    (struct interval){ rest.end - 1, rest.end });
		meta_bury(extents->meta, range.inode, rest.start, rest.end);
	}
	extents->churn += change != 0;
	return change;
}

static bool lies_inside(struct range range, int64_t offset, int64_t length)
{
	return offset < range.offset && range_end(range) < offset + length;
}

bool extents_punch_adds_row(struct extents *extents, struct range range)
{
	struct extent data;
	struct preallocation promise;

	return (meta_extent_from(extents->meta, range.inode, range.offset, &data) == 0 &&
		lies_inside(range, data.offset, data.length)) ||
	       (range.length < PAYS_FOR_A_ROW &&
		meta_preallocation_from(extents->meta, range.inode, range.offset, &promise) == 0 &&
		lies_inside(range, promise.offset, promise.length));
}
