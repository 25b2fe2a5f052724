/* Cutting a range out of a row. Extents, preallocations and tombstones are all cut here. */
#include "fusefs/extent/internal.h"

struct interval interval_overlap(struct interval a, struct interval b)
{
	return (struct interval){ a.start > b.start ? a.start : b.start,
				  a.end < b.end ? a.end : b.end };
}

struct extent extent_part(const struct extent *extent, struct interval part)
{
	struct extent result = *extent;

	result.skip += part.start - extent->offset;
	result.offset = part.start;
	result.length = interval_length(part);
	return result;
}

/* A row's key has its start, so the part before the cut takes the place of the whole row. */
struct interval range_cut(struct meta *meta, const void *row, struct interval whole,
			  struct interval cut, part_writer *write)
{
	struct interval inside = interval_overlap(whole, cut);

	if (whole.start < inside.start)
		write(meta, row, (struct interval){ whole.start, inside.start }, true);
	else
		write(meta, row, whole, false);
	if (inside.end < whole.end)
		write(meta, row, (struct interval){ inside.end, whole.end }, true);
	return inside;
}
