#!/usr/bin/env bash
# Builds .venv from requirements.txt. Does nothing when it is up to date. PYTHON chooses the interpreter.
set -euo pipefail
cd -P "$(dirname "$0")"

gmsh_packages=(libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1)

fail() {
    echo "setup: $*" >&2
    exit 1
}

suitable() {
    # Debian's Python has no ensurepip, and so makes no environment, until python3-venv is installed.
    "$1" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

python_from_uv() {
    local uv
    if ! uv=$(command -v uv); then
        python3 -m venv build/uv >&2 && build/uv/bin/pip install --quiet uv >&2 || return
        uv=build/uv/bin/uv
    fi
    "$uv" python install 3.12 >&2 && "$uv" python find 3.12
}

find_python() {
    local candidate
    if [ -n "${PYTHON:-}" ]; then
        suitable "$PYTHON" || fail "PYTHON=$PYTHON is not a Python 3.12 or newer with the venv module"
        echo "$PYTHON"
        return
    fi
    # pyenv's shims refuse to run a version that is not selected, so look in its folders too.
    for candidate in python3.{12..14} python3 python "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python; do
        if suitable "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    python_from_uv || fail "found no Python 3.12 or newer with the venv module on PATH or in pyenv, and uv gave none." \
        "Install one, then run: make setup PYTHON=/path/to/python"
}

missing_packages() {
    local headers
    command -v "${CC:-cc}" >/dev/null || echo gcc libc6-dev
    headers=$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("include"))')
    [ -f "$headers/Python.h" ] || echo "$(basename "$headers")-dev"
    [[ $(ldd .venv/lib/libgmsh.so.* 2>/dev/null) != *"not found"* ]] || echo "${gmsh_packages[@]}"
}

[ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "the DOLFINx wheel is for Linux on x86-64 only. docs/install.md shows how to use conda or your own DOLFINx."

# An environment breaks when it is moved, or when its interpreter is removed.
if ! suitable .venv/bin/python || ! grep -qsF "$PWD/.venv" .venv/bin/activate; then
    python=$(find_python)
    echo "setup: making .venv with $python"
    "$python" -m venv --clear .venv
fi

wanted=$(cat requirements.txt pyproject.toml | sha256sum)
if [ "$wanted" != "$(cat .venv/installed 2>/dev/null)" ]; then
    echo "setup: installing the pinned requirements"
    .venv/bin/python -m pip install --quiet --disable-pip-version-check --no-deps --requirement requirements.txt --editable .
    echo "$wanted" >.venv/installed
fi

read -ra packages <<<"$(missing_packages | xargs)"
if [ ${#packages[@]} -gt 0 ]; then
    if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
        fail "system packages are missing. On Debian or Ubuntu, run: sudo apt-get install ${packages[*]}"
    fi
    echo "setup: installing ${packages[*]}"
    apt-get update -qq || true # One unreachable source need not stop the others.
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${packages[@]}"
    [ -z "$(missing_packages)" ] || fail "something is still missing; .venv/bin/fem-adjoint doctor names it"
fi
