#include "fusefs/common/text.h"
#include "tools/commands/commands.h"
#include "tools/pool/client.h"
#include "tools/pool/status_text.h"

#define MAX_DEFAULT_K 10

/* The paths in a status are escaped already, so they are printed as they are. */
static void warn_of_shared_device(const json_t *members)
{
	const json_t *member;
	size_t i;

	json_array_foreach (members, i, member) {
		if (!text_at(member, "shares_device_with"))
			continue;
		fprintf(stderr,
			"lacuna: warning: %s shares a device with %s, so one failure takes both\n",
			text_at(member, "path"), text_at(member, "shares_device_with"));
		return;
	}
}

static enum exit_status describe(const char *pool, int64_t m)
{
	json_t *status = pool_ask(pool, json_pack("{ss}", "command", "status"));
	if (!status)
		return EXIT_ERROR;

	warn_of_shared_device(json_object_get(status, "members"));
	cli_print("usable size: %s", size_text(count_at(status, "size")).text);
	if (count_at(status, "unusable"))
		cli_print("%s on the largest members cannot be used, as each stripe needs %d "
			  "members with room",
			  size_text(count_at(status, "unusable")).text, (int)m + 1);
	return status_conclude(status);
}

static enum exit_status create(const struct arguments *arguments)
{
	struct env_options options = pool_options();
	struct policy policy = { .code = LACUNA_RS };
	int64_t count = arguments->count - 1;
	struct why why;

	options.force = cli_value(arguments, "force");
	if (!pool_policy_options(arguments, &policy))
		return EXIT_ERROR;
	if (!policy.m)
		policy.m = count < 4 ? 1 : 2;
	if (!policy.k)
		policy.k = count - policy.m > MAX_DEFAULT_K ? MAX_DEFAULT_K : count - policy.m;
	if (policy.k < 1)
		return cli_fail("m=%d needs at least %d members, and there are %d", (int)policy.m,
				(int)policy.m + 1, (int)count);

	if (pool_create(arguments->operands[0], arguments->operands + 1, (unsigned)count, &policy,
			&options, &why) < 0)
		return cli_fail("%s", why.text);
	cli_print("created %s: %s %d+%d on %d members", arguments->operands[0],
		  lacuna_code_name((enum lacuna_code)policy.code), (int)policy.k, (int)policy.m,
		  (int)count);
	return describe(arguments->operands[0], policy.m);
}

const struct command create_command = {
	.name = "create",
	.synopsis = "POOL DIR... [--code C] [-k K] [-m M] [--force]",
	.summary = "make a pool of directories, one on each disk",
	.details =
		"Labels each DIR as a member and makes the directory POOL for the database. Any\n"
		"M members may then be lost, and POOL with them. The default is rs with M=2\n"
		"(1 below four members) and K the rest of the members, at most 10.\n"
		"\n"
		"Each DIR needs a disk of its own, and must be on neither the root filesystem nor\n"
		"that of POOL. For a trial, all of them may be on one disk.",
	.example = "lacuna create /var/lib/lacuna/tank /mnt/disk{1,2,3,4,5,6} -k 4 -m 2",
	.options = { POLICY_OPTIONS, FORCE_OPTION },
	.min_operands = 2,
	.max_operands = ANY_NUMBER,
	.run = create,
};
