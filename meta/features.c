/* The features that a pool lists, and which of them this release has. */
#include "meta/internal.h"

#include <string.h>

static const struct feature_row features[FEATURE_END] = {
	[FEATURE_FORMAT_2] = { "format-2", .readable = false },
	[FEATURE_JOURNALED_DAMAGE] = { "journaled-damage", .readable = false },
	[FEATURE_INHERITANCE] = { "inheritance", .readable = false },
	[FEATURE_SNAPSHOTS_2] = { "snapshots-2", .readable = true },
	[FEATURE_JOURNAL_SET] = { "journal-set", .readable = false },
	[FEATURE_INTENTS] = { "intents", .readable = false },
	[FEATURE_FRAMES] = { "frames", .readable = false },
};

int features_note(struct meta *meta, const struct feature_row *feature)
{
	meta->upgraded = true;
	for (int i = 0; i < FEATURE_END; i++)
		if (strcmp(feature->name, features[i].name) == 0)
			return 0;
	meta->unknown = *feature;
	return feature->readable ? 0 : meta_fail(meta, "the pool uses a feature that is unknown");
}

int features_load(struct meta *meta)
{
	sqlite3_stmt *scan = statement_for(meta, tables[TABLE_FEATURE].scan);
	struct feature_row feature;

	while (statement_read(meta, scan, TABLE_FEATURE, &feature) == 0)
		features_note(meta, &feature);
	statement_end(scan);
	return meta_error(meta);
}

bool meta_has_feature(struct meta *meta, enum feature feature)
{
	struct feature_row listed = features[feature];

	return meta_get(meta, TABLE_FEATURE, &listed) == 0;
}

bool features_beyond_format_2(struct meta *meta)
{
	sqlite3_stmt *scan = statement_for(meta, tables[TABLE_FEATURE].scan);
	struct feature_row feature;
	bool beyond = false;

	while (statement_read(meta, scan, TABLE_FEATURE, &feature) == 0)
		beyond |= strcmp(feature.name, features[FEATURE_FORMAT_2].name) != 0;
	statement_end(scan);
	return beyond || meta_error(meta);
}

void meta_use_feature(struct meta *meta, enum feature feature)
{
	if (!meta_has_feature(meta, feature))
		meta_put(meta, TABLE_FEATURE, &features[feature]);
	meta->upgraded = true;
}

static void require(struct meta *meta, enum feature feature)
{
	if (!(meta->listed_features & 1U << feature))
		meta_use_feature(meta, feature);
	meta->listed_features |= 1U << feature;
}

void features_require(struct meta *meta, enum table table, const void *row)
{
	bool is_inode = table == TABLE_INODE || table == TABLE_PAST_INODE;

	if ((is_inode && ((const struct inode *)row)->inherited.policy != 0) ||
	    (table == TABLE_COUNTER &&
	     ((const struct counter_row *)row)->id == COUNTER_INHERITANCE))
		require(meta, FEATURE_INHERITANCE);
	if (table == TABLE_DELETED ||
	    (table == TABLE_SNAPSHOT && ((const struct snapshot_row *)row)->next_cookie != 0))
		require(meta, FEATURE_SNAPSHOTS_2);
	if (table == TABLE_RUN && ((const struct run_row *)row)->frames)
		require(meta, FEATURE_FRAMES);
}

const struct feature_row *meta_unknown_feature(const struct meta *meta)
{
	return meta->unknown.name[0] ? &meta->unknown : NULL;
}
