/*
 * Finds files that were renamed or moved, among all that lie below the parity file's directory.
 *
 * Such a file is a stray. Each wanted file is described by a few keys, from the most telling to the
 * least, and so is each stray, for which three pieces are read. A wanted file takes the stray that
 * shares its best key. That is only a guess: the survey then checks every piece.
 *
 * A protected file can be a stray too: it may have taken another's name, or be an intact twin.
 */
#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"
#include "tools/cli/progress.h"
#include "tools/files/array.h"
#include "tools/parity/state.h"

#include <errno.h>

/* More keys than this take another walk through the tree. */
#define MAX_KEYS (2U << 20)

enum sample {
	FIRST,
	MIDDLE,
	LAST,
	SAMPLES
};

enum trait {
	TRAIT_FIRST = 1 << FIRST,
	TRAIT_MIDDLE = 1 << MIDDLE,
	TRAIT_LAST = 1 << LAST,
	TRAIT_SIZE = 1 << 3,
	TRAIT_TIME = 1 << 4,
	TRAIT_NAME = 1 << 5,
	TRAIT_SUMS = 1 << 6, /* of all the pieces, which are known only for protected files */
	TRAITS = 7,
	CONTENTS = TRAIT_FIRST | TRAIT_MIDDLE | TRAIT_LAST | TRAIT_SIZE,
	TWIN = CONTENTS | TRAIT_SUMS,
};

/* The traits in each key, by rising likeness. */
static const unsigned recipes[] = {
	TRAIT_TIME,
	TRAIT_NAME,
	TRAIT_FIRST,
	TRAIT_SIZE | TRAIT_LAST,
	TRAIT_SIZE | TRAIT_MIDDLE,
	TRAIT_SIZE | TRAIT_FIRST,
	CONTENTS,
	TWIN,
	CONTENTS | TRAIT_TIME,
	CONTENTS | TRAIT_TIME | TRAIT_NAME,
};

struct key {
	uint64_t value;
	uint32_t entry; /* counted from the first of this walk */
	bool taken;
};

struct hunt {
	struct parity *parity;
	uint64_t first_entry;
	struct key *keys; /* by value */
	size_t count;
	uint8_t *piece;
	uint64_t seen;
};

static uint64_t sampled_piece(const struct fileset *fileset, const struct entry *entry,
			      enum sample sample)
{
	return (entry_pieces(fileset, entry) - 1) * sample / LAST;
}

/* Fills in the traits that are not checksums of pieces. */
static void describe(uint64_t traits[TRAITS], const struct entry *entry, const char *name)
{
	traits[SAMPLES] = entry->size;
	traits[SAMPLES + 1] = (uint64_t)entry->seconds << 30 | entry->nanoseconds;
	traits[SAMPLES + 2] = checksum(last_name(name), strlen(last_name(name)), 0);
}

static uint64_t key_of(const uint64_t traits[TRAITS], unsigned recipe)
{
	uint64_t chosen[TRAITS];

	for (unsigned i = 0; i < TRAITS; i++)
		chosen[i] = recipe >> i & 1 ? traits[i] : 0;
	return checksum(chosen, sizeof(chosen), recipe);
}

static void recall_traits(const struct parity *parity, uint64_t number, uint64_t traits[TRAITS])
{
	const struct fileset *fileset = &parity->fileset;
	const struct entry *entry = entry_of(fileset, number);

	describe(traits, entry, name_of(parity, number));
	for (enum sample i = FIRST; i < SAMPLES; i++)
		traits[i] = piece_checksum(fileset, entry, sampled_piece(fileset, entry, i));
	traits[SAMPLES + 3] = entry_checksum(fileset, entry);
}

/* Whether some piece of a file was found under its own name, if only one of zeros. */
static bool is_partly_there(const struct parity *parity, uint64_t number)
{
	return finding_of(parity, number)->lost_pieces <
	       entry_pieces(&parity->fileset, entry_of(&parity->fileset, number));
}

/* Damage that the parity can mend is not worth a walk through the tree. */
static bool is_wanted(const struct parity *parity, uint64_t number)
{
	const struct finding *finding = finding_of(parity, number);

	return finding->lost_pieces > 0 && finding->condition != DENIED &&
	       !(finding->recoverable && is_partly_there(parity, number));
}

/* A partial likeness is of no use to a file of one piece, or to one that is partly there. */
static bool list_keys(struct hunt *hunt, uint64_t number)
{
	const struct fileset *fileset = &hunt->parity->fileset;
	unsigned required = entry_pieces(fileset, entry_of(fileset, number)) == 1 ||
					    is_partly_there(hunt->parity, number)
				    ? CONTENTS
				    : 0;
	uint64_t traits[TRAITS];

	recall_traits(hunt->parity, number, traits);
	for (size_t i = 0; i < ARRAY_SIZE(recipes); i++) {
		if ((recipes[i] & required) != required)
			continue;

		struct key *keys = array_extend(hunt->keys, hunt->count, sizeof(*keys));
		if (!keys)
			return false;
		hunt->keys = keys;
		keys[hunt->count++] = (struct key){ key_of(traits, recipes[i]),
						    .entry = number - hunt->first_entry };
	}
	return true;
}

static int by_value(const void *left, const void *right)
{
	const struct key *a = left, *b = right;

	return COMPARE(a->value, b->value);
}

static bool read_traits(const struct hunt *hunt, const char *name, const struct entry *stray,
			uint64_t traits[TRAITS])
{
	const struct fileset *fileset = &hunt->parity->fileset;
	struct input input;

	if (input_beneath(&input, hunt->parity->base, name) < 0)
		return false;
	describe(traits, stray, name);
	for (enum sample i = FIRST; i < SAMPLES; i++) {
		uint64_t piece = sampled_piece(fileset, stray, i);
		size_t size = piece_size(fileset, stray, piece);

		input_salvage(&input, piece * fileset->block_size, hunt->piece, size);
		traits[i] = checksum(hunt->piece, size, 0);
	}
	input_close(&input);
	return true;
}

/*
 * Whether a stray has appeared among the protected files: in the wanted file's own directory, or in
 * a protected tree. Anywhere else it may be part of someone's backup, which must stay as it is.
 */
static bool is_newcomer(const struct fileset *fileset, const char *name, const char *wanted)
{
	size_t length = (size_t)(last_name(name) - name);
	char above[MAX_NAME_LENGTH + 1], *slash;

	if (fileset_find(fileset, name) != NO_ENTRY)
		return false;
	if (length == (size_t)(last_name(wanted) - wanted) && strncmp(name, wanted, length) == 0)
		return true;
	snprintf(above, sizeof(above), "%s", name);
	while ((slash = strrchr(above, '/'))) {
		*slash = '\0';
		if (fileset_find(fileset, above) != NO_ENTRY)
			return true;
	}
	return false;
}

struct stray {
	const char *name;
	struct stat status;
	uint64_t handle; /* of its name, once that is kept; or 0 */
	bool promised;   /* some file may move it back */
};

static bool adopt(struct parity *parity, uint64_t number, struct stray *stray, unsigned likeness)
{
	struct fileset *fileset = &parity->fileset;
	struct finding *finding = finding_of(parity, number);

	if (likeness <= finding->likeness || strcmp(stray->name, name_of(parity, number)) == 0)
		return true;
	if (!stray->handle && !fileset_keep(fileset, stray->name, &stray->handle))
		return false;
	finding->has_source = finding->stray = finding->pending = true;
	finding->faulty = false;
	finding->error = 0;
	finding->likeness = likeness;
	finding->source = stray->handle;
	finding->source_size = (uint64_t)stray->status.st_size;

	/* A rename frees the old name and keeps the mtime. A plain copy does neither. */
	finding->may_move = finding->condition == MISSING && !stray->promised &&
			    entry_same_time(entry_of(fileset, number), &stray->status) &&
			    is_newcomer(fileset, stray->name, name_of(parity, number));
	stray->promised |= finding->may_move;
	return true;
}

/* The first stray with a key serves every file that has it, so like files cost no more. */
static bool offer(struct hunt *hunt, struct stray *stray, uint64_t value, unsigned likeness)
{
	struct key *key = bsearch(&(struct key){ .value = value }, hunt->keys, hunt->count,
				  sizeof(*key), by_value);

	if (!key || key->taken)
		return true;
	while (key > hunt->keys && key[-1].value == value)
		key--;
	for (; key < hunt->keys + hunt->count && key->value == value; key++) {
		key->taken = strcmp(stray->name,
				    name_of(hunt->parity, hunt->first_entry + key->entry)) != 0;
		if (!adopt(hunt->parity, hunt->first_entry + key->entry, stray, likeness))
			return false;
	}
	return true;
}

/* Offers a stray by each of its keys that has the required traits, the most telling first. */
static bool offer_keys(struct hunt *hunt, struct stray *stray, const uint64_t traits[TRAITS],
		       unsigned required)
{
	for (unsigned likeness = ARRAY_SIZE(recipes); likeness > 0; likeness--)
		if ((recipes[likeness - 1] & required) == required &&
		    !offer(hunt, stray, key_of(traits, recipes[likeness - 1]), likeness))
			return false;
	return true;
}

/* An intact file need not be read, as the parity file says what is in it. */
static bool offer_twin(struct hunt *hunt, struct stray *stray, uint64_t number)
{
	uint64_t size = entry_of(&hunt->parity->fileset, number)->size, traits[TRAITS];

	if (size == 0)
		return true;
	stray->status.st_size = (off_t)size;
	recall_traits(hunt->parity, number, traits);
	return offer_keys(hunt, stray, traits, TWIN);
}

/* `number` is that of the entry whose name the stray has, or NO_ENTRY. */
static bool offer_stranger(struct hunt *hunt, struct stray *stray, uint64_t number)
{
	const struct parity *parity = hunt->parity;
	uint64_t traits[TRAITS] = { 0 }, own[TRAITS];

	if (stat_beneath(parity->base, stray->name, &stray->status) < 0 ||
	    !S_ISREG(stray->status.st_mode) || stray->status.st_size == 0 ||
	    same_file(&stray->status, &parity->input.status))
		return true;

	struct entry outline = { .size = (uint64_t)stray->status.st_size,
				 .seconds = stray->status.st_mtim.tv_sec,
				 .nanoseconds = stray->status.st_mtim.tv_nsec };
	if (!read_traits(hunt, stray->name, &outline, traits))
		return true;
	if (number == NO_ENTRY || !is_partly_there(parity, number))
		return offer_keys(hunt, stray, traits, 0);

	/* A file that has pieces of its own must look wholly like another, and unlike itself. */
	recall_traits(parity, number, own);
	return key_of(traits, CONTENTS) == key_of(own, CONTENTS) ||
	       offer_keys(hunt, stray, traits, CONTENTS);
}

static int consider(const FTSENT *found, void *context)
{
	struct hunt *hunt = context;
	const struct parity *parity = hunt->parity;
	struct stray stray = { .name = found->fts_path + strlen(parity->directory) };

	stray.name += *stray.name == '/';
	progress_count("looking for moved files", hunt->seen++, 0);
	if (cli_interrupted())
		return !meter_show();

	uint64_t number = fileset_find(&parity->fileset, stray.name);
	if (number != NO_ENTRY && finding_of(parity, number)->condition == INTACT)
		return !offer_twin(hunt, &stray, number);
	return !offer_stranger(hunt, &stray, number);
}

/* Looks for the wanted files from *next on, as many as one walk may. Returns 0, -errno or, said, 1.
 */
static int hunt_some(struct hunt *hunt, uint64_t *next)
{
	const struct parity *parity = hunt->parity;

	hunt->first_entry = *next;
	hunt->count = 0;
	for (; *next < parity->fileset.count && *next - hunt->first_entry < UINT32_MAX &&
	       hunt->count + ARRAY_SIZE(recipes) <= MAX_KEYS;
	     ++*next)
		if (is_wanted(parity, *next) && !list_keys(hunt, *next))
			return -ENOMEM;
	if (hunt->count == 0)
		return 0;
	qsort(hunt->keys, hunt->count, sizeof(*hunt->keys), by_value);
	return tree_visit(parity->directory, consider, hunt);
}

bool strays_adopt(struct parity *parity)
{
	struct hunt hunt = { parity, .piece = malloc(parity->fileset.block_size) };
	int rc = hunt.piece ? 0 : -ENOMEM;

	for (uint64_t next = 0; rc == 0 && next < parity->fileset.count;)
		rc = hunt_some(&hunt, &next);
	if (rc < 0)
		cli_fail("cannot look for moved files: %s", strerror(-rc));
	free(hunt.keys);
	free(hunt.piece);
	return rc == 0;
}
