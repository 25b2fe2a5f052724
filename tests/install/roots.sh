# shellcheck shell=bash
# What tests/install/run and tests/kernels/run share: making fresh roots of Debian.

# shellcheck source=tools/setup.sh
. "$(dirname "${BASH_SOURCE[0]}")/../../tools/setup.sh"
ENTER=$SOURCE/tests/install/enter
declare -A CODENAMES=([12]=bookworm [13]=trixie)

fail() {
	echo "$0: $*" >&2
	exit 2
}

debian_sources() {
	# shellcheck disable=SC2016 # apt expands these
	apt-get indextargets --format '$(REPO_URI) $(RELEASE)' 'Origin: Debian' "$@" | sort -u
}

# make_base RELEASE: the least that Debian can be. Every root keeps its downloads in /shared.
make_base() {
	local base=$1/base codename=${CODENAMES[$1]} own mirror
	own=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
	read -r mirror _ < <(debian_sources "Codename: $own") ||
		fail "apt knows no source of Debian $own; run 'apt-get update'"
	mkdir -p "$1/shared/downloads/partial"
	if [ ! -d "$base" ]; then
		echo "Debian $1: making its base"
		rm -rf --one-file-system "$base.new"
		quietly debootstrap --variant=minbase --cache-dir="$PWD/$1/shared/downloads" \
			"$codename" "$base.new" "$mirror"
		rm -f "$base.new"/var/cache/apt/archives/*.deb
		mv "$base.new" "$base"
	fi

	debian_sources | sed -n "s/\(.*\) $own\(.*\)/deb \1 $codename\2 main/p" \
		>"$base/etc/apt/sources.list"
	{
		apt-config dump --no-empty Acquire
		echo 'APT::Get::Assume-Yes "true"; APT::Install-Recommends "false";'
		echo 'Dir::Cache::Archives "/shared/downloads";'
	} >"$base/etc/apt/apt.conf.d/50lacuna"
	echo force-unsafe-io >"$base/etc/dpkg/dpkg.cfg.d/lacuna"
	printf '#!/bin/sh\nexit 101\n' >"$base/usr/sbin/policy-rc.d"
	chmod +x "$base/usr/sbin/policy-rc.d"
	cp -L /etc/hosts /etc/resolv.conf "$base/etc"
	"$ENTER" "$base" debconf-set-selections <<<'man-db man-db/auto-update boolean false'
	quietly "$ENTER" "$base" apt-get update
}
