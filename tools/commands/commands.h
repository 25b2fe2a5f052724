/* The subcommands, in the order of --help. Each is defined in the file of its name. */
#ifndef LACUNA_TOOLS_COMMANDS_H
#define LACUNA_TOOLS_COMMANDS_H

#include "tools/cli/cli.h"

extern const struct command create_command;
extern const struct command mount_command;
extern const struct command umount_command;
extern const struct command status_command;
extern const struct command iostat_command;
extern const struct command scrub_command;
extern const struct command stop_command;
extern const struct command recover_command;
extern const struct command replace_command;
extern const struct command add_command;
extern const struct command remove_command;
extern const struct command policy_command;
extern const struct command rebalance_command;
extern const struct command snapshot_command;

extern const struct command protect_command;
extern const struct command verify_command;
extern const struct command repair_command;
extern const struct command encode_command;
extern const struct command decode_command;
extern const struct command rebuild_command;
extern const struct command inspect_command;
extern const struct command rescue_command;
extern const struct command symbols_command;

#endif
