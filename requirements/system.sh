#!/bin/sh
# Installs the Debian or Ubuntu packages that are missing. Elsewhere, it says which they are.
# Usage: system.sh run | test | python [dev]
set -eu
PATH="$PATH:/usr/sbin:/sbin"
PYTHON="${PYTHON:-python3}"
missing=""

need() { # a command, and its package
    command -v "$1" >/dev/null || missing="$missing $2"
}

if [ "$1" = python ]; then
    need "$PYTHON" python3
    "$PYTHON" -c 'import ensurepip' 2>/dev/null || missing="$missing python3-venv"
    if [ "${2:-}" = dev ]; then # the tests compile the core
        need cc gcc
        "$PYTHON" -c 'import os, sysconfig; os.stat(sysconfig.get_path("include") + "/Python.h")' 2>/dev/null ||
            missing="$missing python3-dev libc6-dev"
    fi
else
    need unshare util-linux
    need mnexec mininet
    need ip iproute2
    need ifconfig net-tools
    need ethtool ethtool
    need ping iputils-ping
    need iperf iperf
    if [ "$1" = test ]; then
        need openssl openssl
        need iptables iptables
        need nft nftables
        need ps procps
    fi
fi

if [ -n "$missing" ]; then
    sudo=""
    [ "$(id -u)" = 0 ] || sudo=sudo
    echo "Installing:$missing" >&2
    # Without its recommendations, mininet does not bring Open vSwitch.
    # shellcheck disable=SC2086
    { $sudo apt-get update -qq &&
        $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing >/dev/null; } ||
        echo "Could not install them. Install these, or their equivalents, yourself:$missing" >&2
fi

if [ "$1" = python ] && ! "$PYTHON" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "flowbed needs Python 3.11 or later. Name one, as in: make PYTHON=python3.11" >&2
    exit 1
fi
