# shellcheck shell=bash
# Sourced by the other scripts, from the project's root. Installs what a build needs, if it is missing.

as_root() {
    if [ "$(id -u)" = 0 ]; then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        echo "This step needs root or sudo: $*" >&2
        return 1
    fi
}

apt_refresh() {
    [ -z "${apt_is_fresh:-}" ] || return 0
    # One unreachable third-party source fails the update but not the install.
    as_root apt-get update -qq >&2 || echo "apt-get update failed; going on with the lists at hand." >&2
    apt_is_fresh=1
}

# Installs those of the named Debian packages that are not there yet.
need_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "No apt-get here: make sure that this system's equivalents are installed: $*" >&2
        return 0
    fi
    local package missing=()
    for package in "$@"; do
        dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null | grep -x installed >/dev/null ||
            missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    echo "Installing ${missing[*]}" >&2
    apt_refresh
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
}

rust_wanted=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)

is_new_enough() {
    [ -n "$1" ] && printf '%s\n' "$rust_wanted" "$1" | sort --check=quiet --version-sort
}

rust_works() {
    cargo --version >/dev/null 2>&1 && is_new_enough "$(rustc --version 2>/dev/null | cut -d' ' -f2)"
}

# The version of a package that apt would install, if there is one.
apt_candidate() {
    LC_ALL=C apt-cache policy "$1" | sed -n 's/^ *Candidate: \([0-9]\)/\1/p'
}

rust_from_rustup() {
    command -v rustup >/dev/null || return 1
    # Chosen for this run alone: the user's default toolchain stays as it is.
    export RUSTUP_TOOLCHAIN=$rust_wanted
    rust_works || rustup toolchain install --profile minimal --no-self-update "$rust_wanted" >&2
}

need_rust() {
    rust_works && return
    PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH
    rust_works && return
    rust_from_rustup && rust_works && return
    if command -v apt-get >/dev/null; then
        PATH=/usr/bin:$PATH
        rust_works && return
        apt_refresh
        local suffix
        # Debian keeps a recent compiler in its stable releases under the name rustc-web.
        for suffix in "" -web; do
            if is_new_enough "$(apt_candidate "rustc$suffix")"; then
                need_packages "rustc$suffix" "cargo$suffix"
                rust_works && return
            fi
        done
        if [ -n "$(apt_candidate rustup)" ]; then
            need_packages rustup
            rust_from_rustup && rust_works && return
        fi
    fi
    echo "Rust $rust_wanted or later is needed and could not be installed. See https://rustup.rs" >&2
    return 1
}

need_packages ca-certificates gcc libc6-dev pkg-config libpcap-dev
need_rust
