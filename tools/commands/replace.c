#include "tools/commands/commands.h"
#include "tools/pool/client.h"

const struct command replace_command = {
	.name = "replace",
	.synopsis = "POOL OLD NEW [OLD NEW]... [--rate SIZE] [--force]",
	.summary = "put a new member in the place of a dead or failing one",
	.details =
		"Labels NEW, which may be at the path of a dead OLD, rebuilds OLD's fragments\n"
		"onto it, and drops OLD. Other members may be missing meanwhile. OLD may also be\n"
		"the member's UUID. Several pairs take one pass over the data. It goes ahead of a\n"
		"scrub, and outlasts a hang-up and a reboot. After Ctrl-C or 'lacuna stop', run\n"
		"it again with the members that 'lacuna status' still lists as leaving.",
	.example = "lacuna replace /var/lib/lacuna/tank /mnt/disk3 /mnt/disk3",
	.options = { RATE_OPTION, FORCE_OPTION },
	.min_operands = 3,
	.max_operands = ANY_NUMBER,
	.run = pool_run_job,
};
