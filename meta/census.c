/*
 * The census: segments, counted by all that their safety depends on. It follows every write of a
 * segment or of its damage, so opening a pool and judging its health need walk neither.
 */
#include "meta/internal.h"
#include "meta/queries.h"

#include <errno.h>
#include <string.h>

/* Which fragment a member holds makes no difference, so they are put in order of member. */
static void classify(const struct segment_row *segment, const struct damage_row *damage,
		     struct census_row *row)
{
	*row = (struct census_row){ .policy = segment->policy,
				    .width = segment->width,
				    .lost = damage->lost != 0 };

	for (unsigned i = 0; i < segment->width; i++) {
		unsigned place = 0;

		for (unsigned j = 0; j < segment->width; j++)
			place += segment->members[j] < segment->members[i] ||
				 (segment->members[j] == segment->members[i] && j < i);
		row->members[place] = segment->members[i];
		row->fragments |= (int64_t)(((uint64_t)damage->fragments >> i & 1) << place);
		row->gone |= (int64_t)(((uint64_t)damage->gone >> i & 1) << place);
	}
}

void census_count(struct meta *meta, int64_t id, int sign)
{
	struct segment_row segment = { .id = id };
	struct damage_row damage = { .segment = id };
	struct census_row row;

	if (meta_get(meta, TABLE_SEGMENT, &segment) < 0)
		return;
	meta_get(meta, TABLE_DAMAGE, &damage);
	classify(&segment, &damage, &row);
	meta_get(meta, TABLE_CENSUS, &row);
	if (__builtin_add_overflow(row.size, sign * segment.size, &row.size) ||
	    __builtin_add_overflow(row.live, sign * segment.live, &row.live))
		meta_fail(meta, "the segments are impossibly large");
	row.segments += sign;
	statement_write(meta, TABLE_CENSUS, &row, row.segments > 0);
}

int meta_census(struct meta *meta, census_visitor *visit, void *context)
{
	sqlite3_stmt *scan = statement_for(meta, tables[TABLE_CENSUS].scan);
	struct census_row row;

	while (statement_read(meta, scan, TABLE_CENSUS, &row) == 0) {
		struct segment_row sum = {
			.policy = row.policy, .size = row.size, .live = row.live, .width = row.width
		};
		struct damage_row damage = { 0, row.fragments, row.gone, row.lost };

		memcpy(sum.members, row.members, (size_t)row.width);
		visit(context, &sum, &damage, (uint64_t)row.segments);
	}
	statement_end(scan);
	return meta_error(meta);
}
