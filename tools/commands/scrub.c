#include "tools/commands/commands.h"
#include "tools/pool/client.h"

const struct command scrub_command = {
	.name = "scrub",
	.synopsis = "POOL [--rate SIZE]",
	.summary = "check every symbol in a pool, and change no fragment",
	.details =
		"Reads and checks all data, parity and metadata. Names the member and fragment\n"
		"of each fault, and the path of each file that is beyond repair. It gives way to\n"
		"other work. If it is cut short, the next mount or the next scrub resumes it.",
	.example = "lacuna scrub /var/lib/lacuna/tank --rate 100M",
	.options = { RATE_OPTION },
	.min_operands = 1,
	.max_operands = 1,
	.run = pool_run_job,
};
