# shellcheck shell=bash
# Bash completion for lacuna. Subcommands, options and codes are read from its --help.

_lacuna_offer() {
	mapfile -t COMPREPLY < <(compgen -W "$1" -- "$cur")
}

_lacuna_mount_options() {
	local typed=${cur%"${cur##*,}"}
	mapfile -t COMPREPLY < <(compgen -P "$typed" \
		-W 'ro noatime strictatime allow_other nosuid nodev noexec sync dirsync remount degraded notify= repair_after=' -- "${cur##*,}")
}

_lacuna_mountpoints() {
	local mountpoint
	compopt -o filenames 2>/dev/null
	while IFS= read -r mountpoint; do
		[[ $mountpoint != "${cur//\\/}"* ]] || COMPREPLY+=("$mountpoint")
	done < <(findmnt --list --noheadings -t fuse.lacuna -o TARGET)
}

# _lacuna_snapshot LACUNA HELP: an action, a pool, and then names, which are never expanded.
_lacuna_snapshot() {
	local name
	if ((cword == 2)); then
		_lacuna_offer "$(sed -n 's/^  \([a-z]*\) POOL.*/\1/p' <<<"$2")"
	elif ((cword == 3)); then
		_filedir -d
	elif [[ ${words[2]} == @(delete|rename|diff|rollback) ]]; then
		compopt -o filenames 2>/dev/null
		while read -r _ _ _ _ name; do
			[[ $name != "${cur//\\/}"* ]] || COMPREPLY+=("$name")
		done < <("$1" snapshot list "${words[3]}" 2>/dev/null | tail -n +2)
	fi
}

# _lacuna_value LINE: completes the value of the option that this line of the help describes.
_lacuna_value() {
	local value text
	read -r _ value text <<<"${1:6}"
	case $value in
	C) _lacuna_offer "$(sed -E 's/,| or\b| \(default\)//g' <<<"$text")" ;;
	OPTS) _lacuna_mount_options ;;
	FILE) _filedir ;;
	DIR) _filedir -d ;;
	esac
}

_lacuna() {
	# shellcheck disable=SC2034 # _init_completion sets them all
	local cur prev words cword split help line
	_init_completion -s || return

	if ((cword == 1)) && [[ $cur == -* ]]; then
		_lacuna_offer '--help --version'
		return
	elif ((cword == 1)) || [[ $cword == 2 && $prev == help ]]; then
		_lacuna_offer "$("$1" --help 2>/dev/null | sed -n 's/^  \([a-z]*\) .*/\1/p')"
		return
	fi

	help=$("$1" help "${words[1]}" 2>/dev/null) || return
	while IFS= read -r line; do
		if [[ $line =~ ^\ \ (-.)?,?\ +(--[a-z0-9-]+)\ [A-Z] &&
			$prev == -* && ($prev == "${BASH_REMATCH[1]}" || $prev == "${BASH_REMATCH[2]}") ]]; then
			_lacuna_value "$line"
			return
		fi
	done <<<"$help"

	if [[ $cur == -* ]]; then
		_lacuna_offer "$(sed -nE 's/^  (-.,|   ) (--[a-z0-9-]+).*/\2/p' <<<"$help")"
		return
	fi
	case ${help%%$'\n'*} in
	*' snapshot '*) _lacuna_snapshot "$1" "$help" ;;
	*' repair '*) _filedir ;;
	*' POOL'* | *' DISK'*) _filedir -d ;;
	*' MOUNTPOINT'*) _lacuna_mountpoints ;;
	*' FILE'* | *' FRAGMENT'* | *' PATH'*) _filedir ;;
	esac
}

complete -F _lacuna lacuna
