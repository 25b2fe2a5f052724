#include "fusefs/store/sighting.h"

#include "fusefs/store/internal.h"

/* No run of interrupted rolls is longer: a name further ahead is a stray. */
#define MAX_INTERRUPTED_ROLLS (1 << 20)

struct sighting *sightings_find(struct sightings *seen, int64_t id)
{
	for (unsigned i = 0; i < seen->count; i++)
		if (seen->list[i].generation.id == id)
			return &seen->list[i];
	return NULL;
}

static int note_file(struct sightings *seen, struct member *member, const struct listed *listed)
{
	struct generation named;
	enum journal_file file;
	unsigned index;

	if (!generation_parse_name(listed->name.text, &named, &file, &index))
		return 0;

	struct sighting *sighting = sightings_find(seen, named.id);
	if (!sighting && seen->count == MAX_GENERATIONS)
		return -E2BIG;
	if (!sighting) {
		sighting = &seen->list[seen->count++];
		sighting->generation = named;
	}
	sighting->generation.members[index] = member;
	sighting->generation.size[file] = max_u64(sighting->generation.size[file], listed->size);
	sighting->marked |= file == JOURNAL_MARKER;
	sighting->holders[file] |= bit(index);
	sighting->sizes[file][index] = listed->size;
	return 0;
}

static int newest_first(const void *a, const void *b)
{
	int64_t left = ((const struct sighting *)a)->generation.number;
	int64_t right = ((const struct sighting *)b)->generation.number;

	return (left < right) - (left > right);
}

/* A member whose journal cannot be listed must not count towards a majority that has seen it. */
int sightings_make(struct store *store, struct sightings *seen, struct why *why)
{
	int rc = 0;

	FOR_MEMBERS (store, member) {
		seen->read_errors[member->row.number] = member->read_errors;

		struct listed *files = NULL;
		int64_t count = member->present
					? member_list(member, JOURNAL_DIRECTORY, HUNG_MS, &files)
					: 0;

		if (count == -ENOMEM)
			return -ENOMEM;
		if (count < 0)
			member_refuse(member,
				      label_problem((int)count == -ENOENT ? -EIO : (int)count));
		for (int64_t i = 0; rc == 0 && i < count; i++)
			rc = note_file(seen, member, &files[i]);
		free(files);
		if (rc < 0)
			return why_set(why, -ESTALE,
				       "%s/" JOURNAL_DIRECTORY
				       " has more than %d generations, which Lacuna did not write; "
				       "take that member away",
				       member->path, MAX_GENERATIONS);
	}
	qsort(seen->list, seen->count, sizeof(*seen->list), newest_first);
	return 0;
}

const struct sighting *sightings_next_marked(const struct sightings *seen,
					     const struct sighting *after)
{
	for (unsigned i = after ? (unsigned)(after - seen->list) + 1 : 0; i < seen->count; i++)
		if (seen->list[i].marked)
			return &seen->list[i];
	return NULL;
}

void sightings_note_abandoned(const struct sightings *seen, struct journal *journal)
{
	journal->highest = journal->head.generation;
	journal->abandoned_count = 0;
	for (unsigned i = seen->count; i-- > 0;) {
		const struct generation *generation = &seen->list[i].generation;
		int64_t ahead = generation->number - journal->head.generation;

		if (ahead <= 0 || ahead > MAX_INTERRUPTED_ROLLS)
			continue;
		journal->highest = generation->number;
		journal->abandoned[journal->abandoned_count++] = generation->id;
	}
}
