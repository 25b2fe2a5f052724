# shellcheck shell=bash
# What tools/quickstart, tests/run and .ci/run share: Debian packages, and building out of tree.

SOURCE=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# shellcheck disable=SC2034 # the scripts that source this choose among these
{
	BUILD_PACKAGES=(autoconf automake libtool make gcc libc6-dev pkgconf fuse3 libfuse3-dev
		libmount-dev liburing-dev libsqlite3-dev libxxhash-dev libjansson-dev uuid-dev libmd-dev
		libdeflate-dev libssl-dev liberasurecode-dev python3-dev
		python3-pyeclib)
	SWIFT_PACKAGES=(python3-swift)
	TEST_PACKAGES=(libcunit1-dev python3-pytest python3-pytest-xdist python3-zfec libisal-dev
		g++ libjerasure2 acl attr fio git rsync sqlite3 gcc-aarch64-linux-gnu
		libc6-dev-arm64-cross qemu-user libnorm-dev bash-completion man-db systemd e2fsprogs
		xfsprogs btrfs-progs util-linux-extra procps ntfs-3g exfatprogs exfat-fuse)
	SANITIZER_PACKAGES=(clang libclang-rt-dev llvm)
	LINT_PACKAGES=(clang-format clang-tidy shellcheck flake8 mypy)
	BENCH_PACKAGES=(time libisal-dev libjerasure2 par2 python3-zfec fio python3-pytest
		e2fsprogs btrfs-progs python3-swift)
	SOAK_PACKAGES=(time libcunit1-dev debootstrap git iproute2 samba samba-vfs-modules smbclient
		nfs-ganesha nfs-ganesha-vfs libnfs-utils rpcbind qemu-system-x86 e2fsprogs rsync)
}

as_root() {
	if [ "$(id -u)" = 0 ]; then
		"$@"
	elif command -v sudo >/dev/null; then
		sudo "$@"
	else
		echo "This needs root, and there is no sudo: $*" >&2
		return 1
	fi
}

missing_packages() {
	local package
	for package in "$@"; do
		dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null | grep -qx installed ||
			echo "$package"
	done
}

# need_packages WHO LIST-NAME: says what is needed, and on Debian fails if some of it is missing.
need_packages() {
	local -n needed=$2
	local missing
	echo "$1 needs these Debian packages: ${needed[*]}"
	command -v dpkg-query >/dev/null || return 0
	mapfile -t missing < <(missing_packages "${needed[@]}")
	[ ${#missing[@]} -gt 0 ] || return 0
	echo "Run 'apt-get install ${missing[*]}', and then configure again." >&2
	return 1
}

# Installs those of the named packages that are missing, and says which.
install_packages() {
	local missing
	if ! command -v dpkg-query >/dev/null; then
		echo "This is not Debian, so have the equivalents of these installed: $*"
		return
	fi
	mapfile -t missing < <(missing_packages "$@")
	[ ${#missing[@]} -gt 0 ] || return 0
	echo "Installing Debian packages: ${missing[*]}"
	as_root apt-get -qq update
	as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends \
		"${missing[@]}" >/dev/null
}

# Runs a command, and shows its output only if it fails.
quietly() {
	local output
	output=$("$@" 2>&1) || {
		printf '%s\n' "$output" | tail -n 60 >&2
		return 1
	}
}

# build DIRECTORY TARGET [CONFIGURE-ARGUMENT...]
build() {
	local directory=$1 target=$2
	shift 2
	echo "Building in $directory"
	[ -x "$SOURCE/configure" ] || quietly autoreconf -i "$SOURCE"
	mkdir -p "$directory"

	# Configured again when the arguments change, or the packages that it looks for may have.
	local wanted="$target $*"
	if [ ! -f "$directory/config.status" ] || [ "$(cat "$directory/.configured" 2>/dev/null)" != "$wanted" ]; then
		quietly env -C "$directory" "$SOURCE/configure" "$@"
		printf '%s' "$wanted" >"$directory/.configured"
	fi
	quietly make -C "$directory" -j "$(nproc)" "$target"
}
