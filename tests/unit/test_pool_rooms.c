/* The lower rooms on their own: a member with only a disk, and the journal with only members. */
#include "fusefs/journal/journal.h"
#include "fusefs/member/enlist.h"
#include "tests/unit/pool/sim.h"
#include "tests/unit/unit.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define DISK_SIZE (8 << 20)
#define MEMBERS 3
#define FILE_NAME DATA_DIRECTORY "/file"

static const struct label label = { .pool = { 1 }, .member = { 2 } };

static void label_disk(const char *path, const struct label *with)
{
	int directory = disk_open_directory(&sim_disk, AT_FDCWD, path);

	REQUIRE(directory >= 0 && label_write(&sim_disk, directory, with) == 0);
	sim_disk.close(directory);
}

/* Writes or reads the text at the start of the file, and returns the request's result. */
static int64_t transfer(struct member *member, enum request_type type, char text[8])
{
	struct batch *batch = batch_new(1);

	REQUIRE(batch);
	batch->requests[0] = (struct request){ .type = type,
					       .name = { FILE_NAME },
					       .size = 8,
					       .bytes = memcpy(unit_alloc(8), text, 8) };
	batch_submit(batch, 0, member);
	batch_finish(batch);
	memcpy(text, batch->requests[0].bytes, 8);

	int64_t result = batch_result(batch, 0);
	batch_free(batch);
	return result;
}

static void a_member_follows_its_label_and_keeps_what_it_synced(void)
{
	struct member *member = member_new(&sim_disk, "/d0", label.pool, label.member);
	uint64_t random = unit_seed();
	char text[8] = "written";
	const char *cause;

	REQUIRE(member);
	sim_reset(DISK_SIZE);
	CHECK(member_call(member, REQUEST_PROBE, "", 0) == -ENODEV);
	CHECK(member_status(member, &cause) == MEMBER_MISSING && strstr(cause, "is empty"));
	CHECK(transfer(member, REQUEST_CREATE, text) == -ENODEV && sim_used(0) == 0);

	label_disk("/d0", &label);
	CHECK(member_call(member, REQUEST_PROBE, "", 0) == 0 && member_size(member) == DISK_SIZE);
	CHECK(transfer(member, REQUEST_CREATE, text) == 0);
	CHECK(member_call(member, REQUEST_SYNC, FILE_NAME, 0) == 0);
	sim_restart(true, &random);
	memset(text, 0, sizeof(text));
	CHECK(transfer(member, REQUEST_READ, text) == 8 && strcmp(text, "written") == 0);

	sim_set_state(0, SIM_READ_ONLY);
	CHECK(transfer(member, REQUEST_WRITE, text) == -EROFS);
	CHECK(member_status(member, &cause) == MEMBER_READ_ONLY);
	member_free(member);
}

static struct members *members_on_disks(struct env *env, bool fresh, struct journal **journal)
{
	struct members *members = members_new(env);
	struct why why;

	REQUIRE(members && (!fresh || journal_create(journal, env, members, &why) == 0));
	for (unsigned i = 0; i < MEMBERS; i++) {
		char path[PATH_MAX];
		struct member *member;

		snprintf(path, sizeof(path), "%s/d%u", env->directory, i);
		if (fresh)
			REQUIRE(mkdir(path, 0700) == 0 &&
				enlist_check(env, members, path, &why) == 0 &&
				enlist(env, members, path, &member, &why) == 0 &&
				journal_add_member(*journal, member) == 0 && rmdir(path) == 0);
		else
			REQUIRE(members_look_at(members, path) == 0);
	}
	REQUIRE(fresh || journal_open(journal, env, members, false, &why) == 0);
	members_set_strongest(members, 1);
	return members;
}

static void the_journal_keeps_rows_through_the_loss_of_a_member_and_its_database(void)
{
	char directory[] = "/tmp/lacuna-rooms-XXXXXX";
	struct env env = ENV_INITIALIZER((struct env_options){ .disk = &sim_disk });
	struct symlink_row rolled = { 2, .target = "in the checkpoint" };
	struct symlink_row appended = { 3, .target = "in the log" };
	struct journal *journal;

	sim_reset(DISK_SIZE);
	REQUIRE((env.directory = mkdtemp(directory)));
	env_lock(&env);
	struct members *members = members_on_disks(&env, true, &journal);
	struct meta *meta = journal_meta(journal);

	meta_put(meta, TABLE_SYMLINK, &rolled);
	CHECK(journal_roll_due(journal) && journal_prepare_roll(journal) == 0 &&
	      journal_roll(journal) == 0);
	meta_put(meta, TABLE_SYMLINK, &appended);
	CHECK(!journal_roll_due(journal) && journal_append(journal, meta_unlogged(meta)) == 0);
	CHECK(journal_margin(journal) == 1);
	journal_free(journal);
	members_free(members);

	meta_unlink(env_file(&env, DATABASE_NAME).text);
	sim_erase(1);
	members = members_on_disks(&env, false, &journal);
	rolled.target[0] = appended.target[0] = '\0';
	CHECK(meta_get(journal_meta(journal), TABLE_SYMLINK, &rolled) == 0 &&
	      strcmp(rolled.target, "in the checkpoint") == 0);
	CHECK(meta_get(journal_meta(journal), TABLE_SYMLINK, &appended) == 0 &&
	      strcmp(appended.target, "in the log") == 0);
	CHECK(!journal_doubt(journal) && journal_margin(journal) == 0 && journal_roll_due(journal));
	journal_free(journal);
	members_free(members);
	meta_unlink(env_file(&env, DATABASE_NAME).text);
	env_unlock(&env);
	CHECK(rmdir(directory) == 0);
}

static void datasets_of_one_zfs_pool_and_exports_of_one_server_are_one_device(void)
{
	CHECK(device_of_source("tank") == device_of_source("tank/a/b"));
	CHECK(device_of_source("tank/a") != device_of_source("tank2/a"));
	CHECK(device_of_source("nas:/a") == device_of_source("nas:/b"));
	CHECK(device_of_source("[fd00::1]:/a") != device_of_source("[fd00::2]:/a"));
}

const struct unit_test unit_tests[] = {
	TEST(datasets_of_one_zfs_pool_and_exports_of_one_server_are_one_device),
	TEST(a_member_follows_its_label_and_keeps_what_it_synced),
	TEST(the_journal_keeps_rows_through_the_loss_of_a_member_and_its_database),
	{ 0 },
};
