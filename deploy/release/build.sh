#!/usr/bin/env bash
# Builds an archive for each platform, and a deb for each Linux one.
#
#   deploy/release/build.sh [OS/ARCH...]
#
# VERSION names the release (default: from git), and DIST is where it goes (default: dist).
set -euo pipefail
umask 022
export LC_ALL=C CGO_ENABLED=0 GOFLAGS=${GOFLAGS--trimpath}

fail() { echo "build.sh: $*" >&2 && exit 2; }

root=$(cd "$(dirname "$0")/../.." && pwd)
mkdir -p "${DIST:=$root/dist}"
dist=$(cd "$DIST" && pwd)
cd "$root"

(($#)) || set -- linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
for platform; do
	[[ $platform =~ ^(linux|darwin)/(amd64|arm64)$ ]] || fail "'$platform' is not linux/ or darwin/ with amd64 or arm64"
	[[ $platform != linux/* ]] || command -v dpkg-deb >/dev/null || fail "the deb for $platform needs dpkg-deb"
done
tar=$(command -v gtar || echo tar)
[[ $("$tar" --version) == *GNU* ]] || fail "the archives need GNU tar"

version=${VERSION:-$(git describe --tags --match 'v[0-9]*' --dirty 2>/dev/null || echo "v0.0.0-g$(git rev-parse --short HEAD)")}
version=${version#v}
[[ $version =~ ^[0-9][A-Za-z0-9.+-]*$ ]] || fail "VERSION must look like v1.2.3, not '$version'"
export SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# compile OS ARCH leaves the programs in $work/OS_ARCH.
compile() {
	[[ -d $work/$1_$2 ]] || GOOS=$1 GOARCH=$2 go build -buildvcs=false -o "$work/$1_$2/" \
		-ldflags "-s -w -X $(go list -m)/internal/host.version=v$version" ./cmd/placer ./cmd/placerctl
}

# manual SUMMARY COMMAND... writes the pages of a command and of those under it.
manual() {
	local summary=$1 help name about
	shift
	help=$("$native/$1" "${@:2}" --help)
	name=$(IFS=- && echo "$*")
	name=$name summary=$summary version=$version awk -f deploy/release/man.awk <<<"$help" >"$work/docs/man/$name.1"
	[[ $help == *"$* [command]"* ]] || return 0
	"$native/$1" __complete "${@:2}" "" 2>/dev/null | while IFS=$'\t' read -r name about; do
		[[ $name == help || $name == :* ]] || manual "$about" "$@" "$name"
	done
}

# document asks this machine's build for what all platforms share.
document() {
	local program shell help
	compile "$(go env GOHOSTOS)" "$(go env GOHOSTARCH)"
	native=$work/$(go env GOHOSTOS)_$(go env GOHOSTARCH)
	mkdir -p "$work"/docs/{man,completions}
	for program in placer placerctl; do
		help=$("$native/$program" --help)
		manual "${help%%$'\n'*}" "$program"
		for shell in bash zsh fish; do
			"$native/$program" completion "$shell" >"$work/docs/completions/$program.$shell"
		done
	done
	cp -R README.md docs deploy/systemd "$work/docs/"
}

archive() {
	local name=placer_${version}_$1_$2
	cp -R "$work/docs" "$work/$name"
	cp "$work/$1_$2"/* "$work/$name/"
	"$tar" -C "$work" --sort=name --owner=0 --group=0 --numeric-owner --mtime="@$SOURCE_DATE_EPOCH" -c "$name" | gzip -n >"$dist/$name.tar.gz"
	echo "$dist/$name.tar.gz"
}

deb() {
	local tree=$work/deb_$1 program
	put() { mkdir -p "$(dirname "$tree/$2")" && cp -R "$1" "$tree/$2"; }
	for program in placer placerctl; do
		put "$work/linux_$1/$program" "usr/bin/$program"
		put "$work/docs/completions/$program.bash" "usr/share/bash-completion/completions/$program"
		put "$work/docs/completions/$program.zsh" "usr/share/zsh/vendor-completions/_$program"
		put "$work/docs/completions/$program.fish" "usr/share/fish/vendor_completions.d/$program.fish"
	done
	put "$work/docs/man" usr/share/man/man1
	gzip -9n "$tree"/usr/share/man/man1/*
	put README.md usr/share/doc/placer/README.md
	put docs usr/share/doc/placer/docs
	put deploy/systemd/placer.service lib/systemd/system/placer.service
	put deploy/systemd/placer@.service lib/systemd/system/placer@.service
	put deploy/systemd/placer.yaml etc/placer/placer.yaml
	put deploy/release/debian DEBIAN
	# To dpkg, only a tilde makes 1.0.0-rc1 older than 1.0.0.
	printf 'Version: %s\nArchitecture: %s\nInstalled-Size: %s\n' "${version//-/\~}" "$1" "$(du -sk "$tree" | cut -f1)" >>"$tree/DEBIAN/control"
	dpkg-deb --root-owner-group -Zgzip -z6 --build "$tree" "$dist/placer_${version}_$1.deb" >/dev/null
	echo "$dist/placer_${version}_$1.deb"
}

document
for platform; do
	os=${platform%/*} arch=${platform#*/}
	compile "$os" "$arch"
	archive "$os" "$arch"
	[[ $os != linux ]] || deb "$arch"
done
cd "$dist"
shasum -a 256 "placer_${version}_"* >"placer_$version.sha256"
